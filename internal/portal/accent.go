package portal

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// colour is red, green and blue, each from 0 to 255.
type colour [3]float64

var (
	white    = colour{255, 255, 255}
	black    = colour{}
	darkCard = colour{0x17, 0x1b, 0x23}

	hexColour = regexp.MustCompile(`^#?([0-9a-f]{3}|[0-9a-f]{6})$`)
)

// accentStyle returns the style rules for an accent colour. Text in that colour, and on it, is kept readable in both themes.
func accentStyle(accent string) (string, error) {
	if accent == "" {
		return "", nil
	}
	found := hexColour.FindStringSubmatch(strings.ToLower(strings.TrimSpace(accent)))
	if found == nil {
		return "", fmt.Errorf("%q is not a colour for the portal's accent; write it like #0f766e", accent)
	}
	var c colour
	width := len(found[1]) / 3
	for i := range c {
		level, _ := strconv.ParseUint(strings.Repeat(found[1][i*width:(i+1)*width], 2/width), 16, 8) // the pattern has checked it
		c[i] = float64(level)
	}
	label := white
	if c.contrast(black) > c.contrast(white) {
		label = black
	}
	return fmt.Sprintf(":root { --primary: %s; --primary-hover: %s; --on-primary: %s; --link: light-dark(%s, %s); }\n",
		c, c.mix(black, 0.12), label, c.readableOn(white, black), c.readableOn(darkCard, white)), nil
}

func (c colour) String() string { return fmt.Sprintf("#%02x%02x%02x", int(c[0]), int(c[1]), int(c[2])) }

func (c colour) mix(other colour, share float64) colour {
	for i := range c {
		c[i] += (other[i] - c[i]) * share
	}
	return c
}

// contrast is the ratio that WCAG defines.
func (c colour) contrast(other colour) float64 {
	luminance := func(c colour) (sum float64) {
		for i, weight := range [3]float64{0.2126, 0.7152, 0.0722} {
			level := c[i] / 255
			if level > 0.04045 {
				sum += weight * math.Pow((level+0.055)/1.055, 2.4)
			} else {
				sum += weight * level / 12.92
			}
		}
		return sum + 0.05
	}
	a, b := luminance(c), luminance(other)
	return max(a, b) / min(a, b)
}

// readableOn moves a colour toward another until text in it can be read on a background.
func (c colour) readableOn(background, toward colour) colour {
	for c.contrast(background) < 5 {
		c = c.mix(toward, 0.05)
	}
	return c
}

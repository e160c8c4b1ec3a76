package config

import (
	"fmt"
	"math"
	"strings"
)

// longestName bounds the work that a huge name can cause.
const longestName = 100

// Nearest returns the entry of known that takes the fewest edits to reach from name, ignoring
// case. It returns "" only if known is empty.
func Nearest(name string, known []string) string {
	name = strings.ToLower(name[:min(len(name), longestName)])
	best, fewest := "", math.MaxInt
	for _, candidate := range known {
		if edits := editDistance(name, strings.ToLower(candidate)); edits < fewest {
			best, fewest = candidate, edits
		}
	}
	return best
}

// DidYouMean returns a question that suggests the entry of known nearest to name. It returns ""
// unless that could be what was meant: a few edits away, or a longer or shorter form of the name.
func DidYouMean(name string, known []string) string {
	nearest := Nearest(name, known)
	typed, meant := strings.ToLower(name[:min(len(name), longestName)]), strings.ToLower(nearest)
	shorter := min(len(typed), len(meant))
	overlaps := shorter >= 3 && (strings.Contains(typed, meant) || strings.Contains(meant, typed))
	if shorter == 0 || !overlaps && editDistance(typed, meant) > min(max(len(typed), len(meant))/3+1, shorter-1, 4) {
		return ""
	}
	return fmt.Sprintf("did you mean %q?", nearest)
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

package config

import (
	"math"
	"strings"
)

// Nearest returns the entry of known that takes the fewest edits to reach from name, ignoring
// case. It returns "" only if known is empty.
func Nearest(name string, known []string) string {
	const longest = 100 // bounds the work that a huge name can cause
	name = strings.ToLower(name[:min(len(name), longest)])
	best, fewest := "", math.MaxInt
	for _, candidate := range known {
		if edits := editDistance(name, strings.ToLower(candidate)); edits < fewest {
			best, fewest = candidate, edits
		}
	}
	return best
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

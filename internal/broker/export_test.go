package broker

// TrimAt is Progress.Trim as if it were called at a given time.
var TrimAt = Progress.trimAt

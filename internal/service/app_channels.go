package service

import "strings"

// An event's channels are its extension attribute "channels", separated by commas. An endpoint's are
// stored as the start of its filter, so that routing, replays and the portal need not know of them.
const (
	channelsAttribute = "channels"

	channelsOpen      = `"channels" in attributes && [",`
	channelsSeparator = `,", ",`
	channelsClose     = `,"].exists(c, ("," + attributes.channels + ",").contains(c))`
	restOpen          = " && ("
	restClose         = ")"
)

// joinFilter makes the filter that takes the events which are in one of the channels and pass rest.
// Either may be empty.
func joinFilter(channels []string, rest string) string {
	if len(channels) == 0 {
		return rest
	}
	filter := channelsOpen + strings.Join(channels, channelsSeparator) + channelsClose
	if rest != "" {
		filter += restOpen + rest + restClose
	}
	return filter
}

// splitFilter undoes joinFilter. Any other filter is returned whole, with no channels.
func splitFilter(filter string) (channels []string, rest string) {
	list, rest, _ := strings.Cut(strings.TrimPrefix(filter, channelsOpen), channelsClose)
	channels = strings.Split(list, channelsSeparator)
	rest = strings.TrimSuffix(strings.TrimPrefix(rest, restOpen), restClose)
	if checkLabels("", channels, maxChannels) != nil || joinFilter(channels, rest) != filter {
		return nil, filter
	}
	return channels, rest
}

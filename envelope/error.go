package envelope

import (
	"fmt"
	"strconv"
)

// Error says why an event was refused. Text from the event appears in it only quoted and cut short.
type Error struct {
	// Field is the attribute, member or header at fault, such as "id", or "[3].id" in a batch. It
	// is empty when the fault is in the message as a whole.
	Field string
	// Reason names the cause and, where possible, says how to fix it.
	Reason string
	// TooLarge is set when a limit on size or count was passed.
	TooLarge bool
}

func (e *Error) Error() string {
	if e.Field == "" {
		return e.Reason
	}
	return e.Field + ": " + e.Reason
}

func refuse(field, format string, args ...any) *Error {
	return &Error{Field: field, Reason: fmt.Sprintf(format, args...)}
}

func tooLarge(field, format string, args ...any) *Error {
	err := refuse(field, format, args...)
	err.TooLarge = true
	return err
}

// result converts the package's own error type for an exported function, without making a non-nil
// error of a nil pointer.
func result(e *Event, err *Error) (*Event, error) {
	if err != nil {
		return nil, err
	}
	return e, nil
}

const maxShown = 64

// show makes the sender's text safe to put in a message.
func show(s string) string {
	if len(s) > maxShown {
		return strconv.Quote(s[:maxShown]) + "..."
	}
	return strconv.Quote(s)
}

// fieldName is name as an Error's Field: quoted unless it is plainly harmless.
func fieldName(name string) string {
	shown := show(name)
	if name != "" && shown == `"`+name+`"` {
		return name
	}
	return shown
}

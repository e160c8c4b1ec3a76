package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/doctor"
)

type doctorCmd struct {
	Repair bool `help:"Mend what can be mended."`
	storeFlags
}

func (c doctorCmd) Run(ctx context.Context, log *slog.Logger, stdout io.Writer) error {
	if err := c.checkExists(); err != nil {
		return err
	}
	scratch, err := os.MkdirTemp("", "outrider-doctor-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(scratch) }() // what is left is only a temporary file
	return c.with(ctx, log, 1, func(b *broker.Broker) error {
		faults, err := doctor.Examine(ctx, b, doctor.Config{Repair: c.Repair, Scratch: scratch, Out: stdout, Log: log})
		if err == nil && faults > 0 {
			err = fmt.Errorf("%d of the checks failed", faults)
		}
		return err
	})
}

package main

import (
	"fmt"
	"io"

	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/datadir"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// keyring parses the values of a key flag and of its --spare- counterpart.
func keyring(flag, key, spare string) (registry.Keyring, error) {
	first, err := registry.ParseSealKey(key)
	if err != nil {
		return nil, config.Usagef("--%s: %w", flag, err)
	}
	if spare == "" {
		return registry.Keyring{first}, nil
	}
	second, err := registry.ParseSealKey(spare)
	if err != nil {
		return nil, config.Usagef("--spare-%s: %w", flag, err)
	}
	return registry.Keyring{first, second}, nil
}

type regionKeyCmd struct {
	Region    string `arg:"" help:"The region's name."`
	MasterKey string `secret:"" placeholder:"KEY" help:"The hubs' master key. Default: the one in --data-dir."`
	DataDir   string `default:"outrider-data" placeholder:"DIR" help:"Data directory of outrider serve."`
}

func (c regionKeyCmd) Run(stdout io.Writer) error {
	if err := model.CheckRegion(c.Region); err != nil {
		return config.Usagef("%w", err)
	}
	if c.MasterKey == "" {
		stored, err := datadir.ReadMasterKey(c.DataDir)
		if err != nil {
			return err
		}
		c.MasterKey = stored
	}
	keys, err := keyring("master-key", c.MasterKey, "")
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(stdout, keys[0].ForRegion(c.Region).Encode())
	return err
}

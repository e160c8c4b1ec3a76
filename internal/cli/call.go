package cli

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"

	"github.com/outrider-webhooks/outrider/internal/cli/client"
)

func call[T any](ctx context.Context, s *session, r client.Request) (T, []byte, error) {
	value, raw, err := client.Call[T](ctx, s.api, r)
	return value, raw, explain(err)
}

// show makes a call, and prints its response: as it came with --json, and otherwise through view.
func show[T any](ctx context.Context, s *session, r client.Request, view func(T)) error {
	value, raw, err := call[T](ctx, s, r)
	if err != nil {
		return err
	}
	if s.json {
		s.raw(raw)
	} else {
		view(value)
	}
	return s.err
}

// remove deletes something. The API's response has no body, so --json prints nothing.
func (s *session) remove(ctx context.Context, path, done string) error {
	if _, err := s.api.Bytes(ctx, client.Request{Method: http.MethodDelete, Path: path}); err != nil {
		return explain(err)
	}
	if !s.json {
		s.line("%s", done)
	}
	return s.err
}

// export copies a stream of JSON Lines.
func (s *session) export(ctx context.Context, what string, query url.Values) error {
	body, err := s.api.Open(ctx, client.Get(s.path("export", what), query))
	if err != nil {
		return explain(err)
	}
	defer body.Close()
	lines := bufio.NewReader(body)
	for s.err == nil {
		line, err := lines.ReadBytes('\n')
		switch {
		case errors.Is(err, io.EOF) && len(line) == 0:
			return nil
		case err != nil:
			return &Failure{exitUnavailable, "the export was cut short, and is incomplete: " + err.Error(), nil}
		}
		s.raw(line)
	}
	return s.err
}

func post(path string) client.Request { return client.Request{Method: http.MethodPost, Path: path} }

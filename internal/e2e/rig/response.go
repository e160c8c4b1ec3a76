package rig

import (
	"bytes"
	"crypto/tls"
	"encoding/json"
	"io"
	"maps"
	"net/http"

	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// Object is a JSON object, as a client with no types of ours sees it.
type Object map[string]any

// String returns a member that is text, or "".
func (o Object) String(name string) string { s, _ := o[name].(string); return s }

// Int returns a member that is a number, or 0.
func (o Object) Int(name string) int { f, _ := o[name].(float64); return int(f) }

// Object returns a member that is an object, or nil.
func (o Object) Object(name string) Object { m, _ := o[name].(map[string]any); return m }

// List returns a member that is a list of objects.
func (o Object) List(name string) []Object {
	items, _ := o[name].([]any)
	list := make([]Object, len(items))
	for i, item := range items {
		m, _ := item.(map[string]any)
		list[i] = m
	}
	return list
}

// Response is an answer of the API.
type Response struct {
	Status int
	Header http.Header
	Body   []byte
	// JSON is the body, if that is an object.
	JSON Object
}

var client = &http.Client{Timeout: testenv.Timeout, Transport: &http.Transport{
	MaxIdleConnsPerHost: 64,
	TLSClientConfig:     &tls.Config{InsecureSkipVerify: true}, // it only talks to the test's own processes
}}

func fetch(method, url string, header http.Header, body []byte) (Response, error) {
	req, err := http.NewRequest(method, url, bytes.NewReader(body))
	if err != nil {
		return Response{}, err
	}
	maps.Copy(req.Header, header)
	resp, err := client.Do(req)
	if err != nil {
		return Response{}, err
	}
	defer resp.Body.Close()
	r := Response{Status: resp.StatusCode, Header: resp.Header}
	r.Body, err = io.ReadAll(resp.Body)
	_ = json.Unmarshal(r.Body, &r.JSON) // not every answer is JSON
	return r, err
}

package client

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
)

const maxAnswer = 4 << 20 // a full batch, with the longest leases

func encode[T checks | middlewareCheck | report | leaseCall | map[string]string](body T) []byte {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false) // the daemon reads a check without escapes fastest
	_ = encoder.Encode(body)     // these types always encode
	return bytes.TrimSpace(text.Bytes())
}

// postInTime is post under the client's timeout.
func (c *Client) postInTime(ctx context.Context, path string, body []byte) (http.Header, []byte, error) {
	ctx, cancel := withTimeout(ctx, c.opts.Timeout)
	defer cancel()
	header, text, err := c.post(ctx, path, body)
	if err != nil && errors.Is(context.Cause(ctx), context.DeadlineExceeded) { // some transports would say "canceled"
		err = &url.Error{Op: "Post", URL: path, Err: context.DeadlineExceeded}
	}
	return header, text, err
}

func (c *Client) post(ctx context.Context, path string, body []byte) (http.Header, []byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.url+path, bytes.NewReader(body))
	if err != nil {
		return nil, nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	if c.opts.Token != "" {
		req.Header.Set("Authorization", "Bearer "+c.opts.Token)
	}
	resp, err := c.opts.HTTPClient.Do(req)
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(io.LimitReader(resp.Body, maxAnswer))
	if err != nil {
		return nil, nil, err
	}
	if resp.StatusCode >= http.StatusMultipleChoices && resp.StatusCode != http.StatusTooManyRequests {
		problem := &Error{Status: resp.StatusCode, Message: http.StatusText(resp.StatusCode)}
		_ = json.Unmarshal(text, problem) // a proxy's error page is not JSON, so the status text remains
		return nil, nil, problem
	}
	return resp.Header, text, nil
}

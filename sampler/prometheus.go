package sampler

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"
)

const (
	prometheusEvery  = time.Second
	maxQueryResponse = 1 << 20
	maxToken         = 64 << 10
	maxValue         = 1e15
)

// prometheusGauge runs an instant query. If the query returns several series, the highest value counts.
func prometheusGauge(spec Spec) gauge {
	client := newClient(spec.Timeout)
	form := url.Values{"query": {spec.Query}}.Encode()
	return func(ctx context.Context) (float64, error) {
		endpoint, err := url.JoinPath(spec.URL, "api/v1/query")
		if err != nil {
			return 0, withoutURL(err)
		}
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, endpoint, strings.NewReader(form))
		if err != nil {
			return 0, withoutURL(err)
		}
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		if err := authorize(req, spec); err != nil {
			return 0, err
		}
		resp, err := client.Do(req)
		if err != nil {
			return 0, withoutURL(err)
		}
		defer resp.Body.Close()

		return readAnswer(resp)
	}
}

// authorize adds the bearer token. It reads a token file again for each query, so that the token can be
// rotated.
func authorize(req *http.Request, spec Spec) error {
	token := spec.Token
	if spec.TokenFile != "" {
		f, err := os.Open(spec.TokenFile)
		if err != nil {
			return err
		}
		defer f.Close()
		text, err := io.ReadAll(io.LimitReader(f, maxToken))
		token = strings.TrimSpace(string(text))
		if err != nil || token == "" {
			return cmp.Or(err, fmt.Errorf("%s is empty", spec.TokenFile))
		}
	}
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	return nil
}

func readAnswer(resp *http.Response) (float64, error) {
	var answer queryAnswer
	err := json.NewDecoder(io.LimitReader(resp.Body, maxQueryResponse)).Decode(&answer)
	status := fmt.Sprint("Prometheus answered ", resp.StatusCode, " ", http.StatusText(resp.StatusCode))
	switch {
	case resp.StatusCode == http.StatusUnauthorized || resp.StatusCode == http.StatusForbidden:
		return 0, errors.New(status + ": set the signal's token or token_file, or a user and password in its url")
	case answer.Error != "":
		return 0, fmt.Errorf("%s: %.300s", status, answer.Error)
	case resp.StatusCode != http.StatusOK:
		return 0, errors.New(status)
	case err != nil:
		return 0, errors.New(status + ", but the body is not a query result, or is over 1 MiB")
	}
	return answer.highest()
}

type queryAnswer struct {
	Error string `json:"error"`
	Data  struct {
		ResultType string          `json:"resultType"`
		Result     json.RawMessage `json:"result"`
	} `json:"data"`
}

// A series holds one sample: a time, and then a number written as a string.
type series struct {
	Value [2]json.RawMessage `json:"value"`
}

func (a queryAnswer) highest() (float64, error) {
	all := make([]series, 1)
	var err error
	switch a.Data.ResultType {
	case "scalar":
		err = json.Unmarshal(a.Data.Result, &all[0].Value)
	case "vector":
		err = json.Unmarshal(a.Data.Result, &all)
	default:
		err = fmt.Errorf("the query gives a %q, not an instant vector or a scalar", a.Data.ResultType)
	}
	if err != nil {
		return 0, err
	}
	highest := math.Inf(-1)
	for _, s := range all {
		switch v, parseErr := strconv.ParseFloat(strings.Trim(string(s.Value[1]), `"`), 64); {
		case math.IsInf(v, 1): // PromQL's result for x/0, which says nothing about the load
			err = warning("a series is +Inf, as from a division by zero, and is left out")
		case parseErr == nil && v > highest: // false for NaN, such as a quantile without traffic
			highest = v
		}
	}
	if math.IsInf(highest, 0) {
		return 0, errors.New("the query gives no finite value")
	}
	return min(max(highest, 0), maxValue), err
}

package sampler

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

const (
	prometheusEvery  = time.Second
	maxQueryResponse = 1 << 20
)

// prometheusGauge runs an instant query. Of several series it takes the highest.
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
		req.Close = true // one query a second needs no pool to clean up
		resp, err := client.Do(req)
		if err != nil {
			return 0, withoutURL(err)
		}
		defer resp.Body.Close()

		var answer queryAnswer
		if err := json.NewDecoder(io.LimitReader(resp.Body, maxQueryResponse)).Decode(&answer); err != nil {
			return 0, fmt.Errorf("the answer (%s) is not a Prometheus result of at most 1 MiB", resp.Status)
		}
		return answer.highest()
	}
}

type queryAnswer struct {
	Error string `json:"error"`
	Data  struct {
		ResultType string          `json:"resultType"`
		Result     json.RawMessage `json:"result"`
	} `json:"data"`
}

// A series' Value is a time, and a number in a string.
type series struct {
	Value [2]json.RawMessage `json:"value"`
}

func (a queryAnswer) highest() (float64, error) {
	all := make([]series, 1)
	var err error
	switch {
	case a.Error != "":
		err = errors.New(a.Error)
	case a.Data.ResultType == "scalar":
		err = json.Unmarshal(a.Data.Result, &all[0].Value)
	case a.Data.ResultType == "vector":
		err = json.Unmarshal(a.Data.Result, &all)
	default:
		err = fmt.Errorf("the query gives a %q, not an instant vector or a scalar", a.Data.ResultType)
	}
	if err != nil {
		return 0, err
	}
	highest := math.Inf(-1)
	for _, s := range all {
		// NaN, which a quantile of no traffic is, fails the comparison.
		if v, err := strconv.ParseFloat(strings.Trim(string(s.Value[1]), `"`), 64); err == nil && v > highest {
			highest = v
		}
	}
	if math.IsInf(highest, 0) {
		return 0, errors.New("the query gives no finite value")
	}
	return min(max(highest, 0), 1e15), nil
}

package main

import (
	"encoding/json"
	"net/http"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/valyala/fasthttp"
)

// bucketScript is a token bucket as it is usually written.
var bucketScript = redis.NewScript(`
local capacity, rate = tonumber(ARGV[1]), tonumber(ARGV[2])
local time = redis.call('TIME')
local now = time[1] + time[2] / 1e6
local state = redis.call('HMGET', KEYS[1], 'tokens', 'at')
local tokens = math.min(capacity, (tonumber(state[1]) or capacity) + (now - (tonumber(state[2]) or now)) * rate)
local allowed = 0
if tokens >= 1 then tokens, allowed = tokens - 1, 1 end
redis.call('HSET', KEYS[1], 'tokens', tokens, 'at', now)
redis.call('EXPIRE', KEYS[1], 3600)
return { allowed, math.floor(tokens) }`)

func serveYardstick(addr, redisAddr string) error {
	if redisAddr == "" {
		return fasthttp.ListenAndServe(addr, func(*fasthttp.RequestCtx) {})
	}
	client := redis.NewClient(&redis.Options{Addr: redisAddr, PoolSize: connections})
	server := &http.Server{Addr: addr, ReadHeaderTimeout: time.Minute, Handler: plainServer(client)}
	return server.ListenAndServe()
}

func plainServer(client *redis.Client) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var check struct {
			Key string `json:"key"`
		}
		if err := json.NewDecoder(r.Body).Decode(&check); err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		reply, err := bucketScript.Run(r.Context(), client, []string{"plain:" + check.Key}, hotBurst, 100).Int64Slice()
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("X-RateLimit-Remaining", strconv.FormatInt(reply[1], 10))
		if reply[0] == 0 {
			w.WriteHeader(http.StatusTooManyRequests)
		}
		_ = json.NewEncoder(w).Encode(struct { // wrk counts a broken connection
			Allowed   bool  `json:"allowed"`
			Remaining int64 `json:"remaining"`
		}{reply[0] == 1, reply[1]})
	}
}

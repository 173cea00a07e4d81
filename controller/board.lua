#!lua
-- One target's record is a hash with these fields: pin, state2, turn2 (when the latest turn began, in
-- microseconds), samples2 (the number of samples, N), and the samples t1 to tN.
--
-- Daemons of format 1 use the same pin, but keep their state, turn and samples in other fields of the
-- hash. Their state is the starting point until there is a state2.

local key, verb = KEYS[1], ARGV[1]
local MAX_SAMPLES = 1024
local TTL = 25 * 3600 -- outlasts the longest pin

local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]
local record = redis.call('HMGET', key, 'turn2', 'samples2')
local turn, samples = record[1], tonumber(record[2]) or 0
local reply = now

if verb == 'publish' and samples < MAX_SAMPLES then
  redis.call('HSET', key, 'samples2', samples + 1, 't' .. (samples + 1), ARGV[2])
elseif verb == 'store' and turn == ARGV[2] then
  redis.call('HSET', key, 'state2', ARGV[3])
elseif verb == 'pin' then
  redis.call('HSET', key, 'pin', ARGV[2])
elseif verb == 'read' then
  local held, gap = redis.call('HMGET', key, 'state2', 'pin'), tonumber(ARGV[2])
  reply = { held[1] or '', held[2] or '', '', turn or '' }
  if not held[1] then
    local older = redis.call('HMGET', key, 'state', 'turn')
    reply[1], reply[4] = older[1] or '', turn or older[2] or ''
  end
  -- The absolute difference, because a failover can set the clock back.
  if gap > 0 and math.abs(now - (tonumber(turn) or 0)) >= gap then
    reply[3] = string.format('%.0f', now)
    for i = 1, samples do
      reply[4 + i] = redis.call('HGET', key, 't' .. i) or ''
      redis.call('HDEL', key, 't' .. i)
    end
    redis.call('HSET', key, 'turn2', reply[3], 'samples2', 0)
  end
end

redis.call('EXPIRE', key, TTL)
return reply

#!lua
-- One target's record is a hash with these fields: pin, state3, turn3 (when the latest turn began, in
-- microseconds), samples3 (the number of samples, N), and the samples u1 to uN.
--
-- Daemons of earlier releases use the same pin, but keep their state, turn and samples in other fields of
-- the hash. The newest of their states is the starting point until there is a state3.

local key, verb = KEYS[1], ARGV[1]
local MAX_SAMPLES = 1024
local TTL = 25 * 3600 -- outlasts the longest pin

local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]
local record = redis.call('HMGET', key, 'turn3', 'samples3')
local turn, samples = record[1], tonumber(record[2]) or 0
local reply = now

if verb == 'publish' and samples < MAX_SAMPLES then
  redis.call('HSET', key, 'samples3', samples + 1, 'u' .. (samples + 1), ARGV[2])
elseif verb == 'store' and turn == ARGV[2] then
  redis.call('HSET', key, 'state3', ARGV[3])
elseif verb == 'pin' then
  redis.call('HSET', key, 'pin', ARGV[2])
elseif verb == 'read' then
  local held, gap = redis.call('HMGET', key, 'state3', 'pin'), tonumber(ARGV[2])
  reply = { held[1] or '', held[2] or '', '', turn or '' }
  if not held[1] then
    local older = redis.call('HMGET', key, 'state2', 'turn2')
    if not older[1] then
      older = redis.call('HMGET', key, 'state', 'turn')
    end
    reply[1], reply[4] = older[1] or '', turn or older[2] or ''
  end
  -- The absolute difference, because a failover can set the clock back.
  if gap > 0 and math.abs(now - (tonumber(turn) or 0)) >= gap then
    reply[3] = string.format('%.0f', now)
    for i = 1, samples do
      reply[4 + i] = redis.call('HGET', key, 'u' .. i) or ''
      redis.call('HDEL', key, 'u' .. i)
    end
    redis.call('HSET', key, 'turn3', reply[3], 'samples3', 0)
  end
end

redis.call('EXPIRE', key, TTL)
return reply

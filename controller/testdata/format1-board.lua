#!lua
-- One target's record: a hash of state, pin, turn (when the latest began, in
-- microseconds), samples s1 to sN, where N is the field samples, and pulse.

local key, verb = KEYS[1], ARGV[1]
local MAX_SAMPLES = 1024
local TTL = 25 * 3600 -- outlasts the longest pin
local BEAT, BEAT_SIZE, BEATS = '<i8dddd', 40, 64 -- as law.Beat and law.Pulse

-- Adds beats to a pulse, as Pulse.Add does.
local function add_beats(pulse, beats)
  for from = 1, #beats, BEAT_SIZE do
    local new = { struct.unpack(BEAT, beats, from) }
    local at = new[1] % BEATS * BEAT_SIZE
    local old = { struct.unpack(BEAT, pulse, at + 1) }
    for i = 2, old[1] == new[1] and 5 or 0 do new[i] = new[i] + old[i] end
    pulse = pulse:sub(1, at) .. struct.pack(BEAT, unpack(new, 1, 5)) .. pulse:sub(at + BEAT_SIZE + 1)
  end
  return pulse
end

local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]
local record = redis.call('HMGET', key, 'turn', 'samples')
local turn, samples = record[1], tonumber(record[2]) or 0
local reply = now

if verb == 'publish' and samples < MAX_SAMPLES then
  redis.call('HSET', key, 'samples', samples + 1, 's' .. (samples + 1), ARGV[2])
elseif verb == 'store' and turn == ARGV[2] then
  redis.call('HSET', key, 'state', ARGV[3])
elseif verb == 'pin' then
  redis.call('HSET', key, 'pin', ARGV[2])
elseif verb == 'exchange' then
  reply = add_beats(redis.call('HGET', key, 'pulse') or ('\0'):rep(BEATS * BEAT_SIZE), ARGV[2])
  redis.call('HSET', key, 'pulse', reply)
elseif verb == 'read' then
  local held, gap = redis.call('HMGET', key, 'state', 'pin'), tonumber(ARGV[2])
  reply = { held[1] or '', held[2] or '', '', turn or '' }
  -- The distance, because a failover can set the clock back.
  if gap > 0 and math.abs(now - (tonumber(turn) or 0)) >= gap then
    reply[3] = string.format('%.0f', now)
    for i = 1, samples do
      reply[4 + i] = redis.call('HGET', key, 's' .. i) or ''
      redis.call('HDEL', key, 's' .. i)
    end
    redis.call('HSET', key, 'turn', reply[3], 'samples', 0)
  end
end

redis.call('EXPIRE', key, TTL)
return reply

#!lua
-- Decides a batch of calls, each as Apply does in Go, and with the same
-- floating-point steps. It returns states; Go derives the answers from them.
--
-- keys   one for each charge, in order: KEYS, or undeclared as the first of ARGV
-- args   the last of ARGV; each call as in CALL, then each of its charges as in
--        CHARGE, and as in AMENDS too if the algorithm has AMENDED added
-- reply  the time, then each charge as in REPLY

local CALL, CHARGE, AMENDS, REPLY = '<BHd', '<Bddddds', '<Bd', '<Bddd'
local TAKE, PEEK, REFUND, RESET = 0, 1, 2, 3
local ALLOWED, DENIED, ELSEWHERE = 0, 1, 2
local AMENDED = 128
local MICRO, WRAP = 1e6, 2 ^ 48

local pack, unpack_at, floor, ceil = struct.pack, struct.unpack, math.floor, math.ceil
local call, try = redis.call, redis.pcall

local args, declared = table.remove(ARGV), #KEYS > 0
local keys = declared and KEYS or ARGV

local time = call('TIME')
local now = time[1] * MICRO + time[2]

-- An algorithm is two functions over a settled state (at, n, extra):
--   load(value, capacity, count, period) -> room, at, n, extra
--   add(cost, capacity, at, n, extra)    -> value, n, extra
-- A value of the wrong length is not ours, and counts as absent.

-- Buckets: time modulo 2^48, then micro-tokens in 6 bytes, or 8 if they need
-- it. Twelve bytes keep the value in Redis's 32-byte allocation class.
local function read_bucket(value)
  local size = value and #value
  if size ~= 12 and size ~= 14 then return end
  local at, n = unpack_at(size == 12 and '<I6I6' or '<I6I8', value)
  return now - ((now - at + WRAP / 2) % WRAP - WRAP / 2), n
end

local function write_bucket(at, n)
  return pack(n < WRAP and '<I6I6' or '<I6I8', at % WRAP, n), n, 0
end

local function refill(since, want, count, period)
  local till, seconds = now > since and now or since, period / MICRO
  local earned = (till - since) * count / seconds
  if earned >= want then return want, till end
  earned = earned - earned % 1 -- floor, without a call
  local paid = since + ceil(earned * seconds / count)
  return earned, paid < till and paid or till
end

local token_bucket = {
  load = function(value, capacity, count, period)
    local since, n = read_bucket(value)
    if not since then return capacity, now, capacity * MICRO, 0 end
    local gained, at = refill(since, capacity * MICRO - n, count, period)
    n = n + gained
    return (n - n % MICRO) / MICRO, at, n, 0
  end,
  add = function(cost, capacity, at, n)
    local left, full = n - cost * MICRO, capacity * MICRO
    return write_bucket(at, left < full and left or full)
  end,
}

local leaky_bucket = {
  load = function(value, capacity, count, period)
    local since, n = read_bucket(value)
    if not since then return capacity, now, 0, 0 end
    n = math.min(n, capacity * MICRO)
    local drained, at = refill(since, n, count, period)
    n = n - drained
    return capacity - ceil(n / MICRO), at, n, 0
  end,
  add = function(cost, _, at, n)
    return write_bucket(at, math.max(0, n + cost * MICRO))
  end,
}

-- Windows: time of the last write, cost in its window, and for a sliding
-- window the cost in the one before.
local function roll(at, n, prev, period)
  local till = math.max(now, at)
  local passed = floor(till / period) - floor(at / period)
  if passed == 0 then return till, n, prev end
  return till, 0, passed == 1 and n or 0
end

local fixed_window = {
  load = function(value, capacity, _, period)
    if not value or #value ~= 11 then return capacity, now, 0, 0 end
    local at, n = unpack_at('<I7I4', value)
    at, n = roll(at, n, 0, period)
    return capacity - n, at, n, 0
  end,
  add = function(cost, _, at, n)
    n = math.max(0, n + cost)
    return pack('<I7I4', at, n), n, 0
  end,
}

local sliding_window = {
  load = function(value, capacity, _, period)
    if not value or #value ~= 15 then return capacity, now, 0, 0 end
    local at, n, prev = unpack_at('<I7I4I4', value)
    at, n, prev = roll(at, n, prev, period)
    return capacity - n - floor(prev * (period - at % period) / period), at, n, prev
  end,
  add = function(cost, _, at, n, prev)
    n = n + cost
    if n < 0 then n, prev = 0, math.max(0, prev + n) end
    return pack('<I7I4I4', at, n, prev), n, prev
  end,
}

-- Log: one 7-byte time for each unit of cost, oldest first. Extra is the part
-- of the value that still counts.
local function entry(log, i) return (unpack_at('<I7', log, i * 7 - 6)) end

local sliding_log = {
  load = function(value, capacity, _, period)
    if not value or #value == 0 or #value % 7 ~= 0 then return capacity, now, 0, '' end
    local size = #value / 7
    local at = math.max(now, entry(value, size))
    local gone, alive = 0, size + 1
    while alive - gone > 1 do
      local middle = floor((gone + alive) / 2)
      if entry(value, middle) <= at - period then gone = middle else alive = middle end
    end
    return capacity - (size - gone), at, size - gone, gone == 0 and value or value:sub(gone * 7 + 1)
  end,
  add = function(cost, _, at, n, log)
    n = math.max(0, n + cost)
    log = cost > 0 and log .. pack('<I7', at):rep(cost) or log:sub(1, n * 7)
    return log, n, log
  end,
  -- A log is too long to send: give the newest time, and that of the entry
  -- whose end makes room for the wanted cost.
  summary = function(capacity, wanted, n, log)
    if n == 0 then return now, 0 end
    return entry(log, n), entry(log, math.min(n, math.max(1, n + wanted - capacity)))
  end,
}

local algorithms = { [0] = token_bucket, leaky_bucket, fixed_window, sliding_window, sliding_log }

-- An error rolls nothing back, so every key is read before the first write. Keys of
-- several slots are read one by one, and those that another node serves are strangers.
local values, strangers = {}, nil
if declared then
  for i, value in ipairs(call('MGET', unpack(keys))) do values[keys[i]] = value end
else
  for i = 1, #keys do
    local key = keys[i]
    local got = try('MGET', key)
    if got.err then
      strangers = strangers or {}
      strangers[key] = true
    end
    values[key] = got[1]
  end
end

local function has_stranger(from, to)
  for i = from, to do
    if strangers[keys[i]] then return true end
  end
end

local function store(key, ttl, value, n, extra)
  values[key] = value
  call('SET', key, value, 'PX', ttl)
  return n, extra
end

local cursor, done = 1, 0
local reply, loaded, cleared_keys = { pack('<d', now) }, {}, {}

while cursor <= #args do
  local op, charges, expiry
  op, charges, expiry, cursor = unpack_at(CALL, args, cursor)
  local elsewhere = strangers and has_stranger(done + 1, done + charges)
  if elsewhere or expiry > 0 and now > expiry then op = PEEK end

  local allowed = true
  for i = 1, charges do
    local key, cleared, returned = keys[done + i], 0, 0
    local id, capacity, count, period, cost, owed, ttl
    id, capacity, count, period, cost, owed, ttl, cursor = unpack_at(CHARGE, args, cursor)
    if id >= AMENDED then
      id, cleared, returned, cursor = id - AMENDED, unpack_at(AMENDS, args, cursor)
    end
    if elsewhere then owed, cleared, returned = 0, 0, 0 end
    local algorithm = algorithms[id]
    if op == RESET or cleared == 1 then values[key], cleared_keys[key] = false, true end
    local room, at, n, extra = algorithm.load(values[key], capacity, count, period)
    if returned > 0 then
      store(key, ttl, algorithm.add(-returned, capacity, at, n, extra))
      room, at, n, extra = algorithm.load(values[key], capacity, count, period)
    end
    if owed > 0 and room > 0 then
      owed = math.min(owed, room)
      room = room - owed
      n, extra = store(key, ttl, algorithm.add(owed, capacity, at, n, extra))
    end
    local denied = op <= PEEK and cost > 0 and cost > room
    allowed = allowed and not denied

    local c = loaded[i] or {} -- reused by the next call: tables are the dear part
    c[1], c[2], c[3], c[4], c[5], c[6], c[7], c[8] = algorithm, capacity, cost, ttl, denied, at, n, extra
    loaded[i] = c
  end

  for i = 1, charges do
    local key, c = keys[done + i], loaded[i]
    local algorithm, capacity, cost, ttl, denied, at, n, extra = c[1], c[2], c[3], c[4], c[5], c[6], c[7], c[8]
    if cost > 0 and (op == TAKE and allowed or op == REFUND) then
      n, extra = store(key, ttl, algorithm.add(op == TAKE and cost or -cost, capacity, at, n, extra))
    elseif op == TAKE and not allowed then
      call('PEXPIRE', key, ttl, 'GT') -- the period may have grown since the last write
    end
    if algorithm.summary then
      at, extra = algorithm.summary(capacity, denied and cost or 1, n, extra)
    end
    reply[done + i + 1] = pack(REPLY, elsewhere and ELSEWHERE or denied and DENIED or ALLOWED, at, n, extra)
  end
  done = done + charges
end

-- Last, because a migrating slot refuses every command on a key that it lacks.
for key in pairs(cleared_keys) do
  if not values[key] then call('DEL', key) end
end

return table.concat(reply)

#!lua
-- Decides a batch of calls, each as Apply does in Go, and with the same
-- floating-point steps. It returns states; Go derives the answers from them.
--
-- keys   For each charge: its key, and then its lockout, throttle and shortfall keys if it
--        has them. They are in KEYS, or, if they span Cluster slots, at the start of ARGV.
-- args   The last element of ARGV. Each call is packed as CALL, followed by each of its
--        charges as CHARGE. Flags added to a charge's algorithm byte say what follows it:
--        EXTRAS for EXTENDED, then CUT for THROTTLED, then SURPLUS for RESIZED. An IN_FLIGHT
--        charge is followed by LEASE instead, and then by each lease change as CHANGE.
-- reply  The time, and then one REPLY for each key.

local CALL, CHARGE, EXTRAS, CUT, SURPLUS = '<BHd', '<Bdddds', '<BBBdddddddd', '<dd', '<d'
local LEASE, CHANGE, REPLY = '<Bdd', '<dd', '<Bddd'
local TAKE, PEEK, REFUND, RESET, OVERDRAW, RELEASE, RENEW = 0, 1, 2, 3, 4, 5, 6
local ALLOWED, DENIED, ELSEWHERE = 0, 1, 2
local TOKEN_BUCKET, LEAKY_BUCKET, FIXED_WINDOW, SLIDING_WINDOW, SLIDING_LOG, IN_FLIGHT, CALENDAR_WINDOW = 0, 1, 2, 3, 4, 5, 6
local EXTENDED, THROTTLED, RESIZED = 128, 64, 32
local MICRO, WRAP = 1e6, 2 ^ 48
local MAX_CAPACITY, MAX_DEBT_TIME, MAX_LOG, MAX_LEASES = 1e9, 366 * 86400 * MICRO, 20000, 10000

local pack, unpack_at, floor, ceil = struct.pack, struct.unpack, math.floor, math.ceil
local call, try = redis.call, redis.pcall

local args, declared = table.remove(ARGV), #KEYS > 0
local keys = declared and KEYS or ARGV

local time = call('TIME')
local now = time[1] * MICRO + time[2]

-- An algorithm is a table of functions over a settled state (at, n, extra):
--   load(value, capacity, count, period)      -> room, at, n, extra
--   add(cost, capacity, at, n, extra)         -> value, n, extra
--   carry(cost, capacity, at, n, count, period) -> value, at; for a bucket's debt
-- A value of the wrong length was not written by this script, and counts as absent.

-- Buckets: time modulo 2^48, then micro-tokens in 6 bytes, or 8 if they need
-- it. Twelve bytes keep the value in Redis's 32-byte allocation class.
local function bucket(id)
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

  local function carry(at, free, cost, capacity, count, period)
    local seconds = period / MICRO
    local owed = free <= 0 and at > now and floor((at - now) * count / seconds) or 0
    if cost < 0 and owed > 0 then
      if -cost * MICRO < owed then return at - floor(-cost * MICRO * seconds / count), 0 end
      at, free = now, -owed
    end
    free = free - cost * MICRO
    if free >= 0 then return at, math.min(free, capacity * MICRO) end
    return at + math.min(ceil(-free * seconds / count), math.max(0, now + MAX_DEBT_TIME - at)), 0
  end

  -- A throttle is a queue that holds size tokens, each of which counts as weight micro-tokens.
  if id == THROTTLED then return {
    load = function(value, size, weight, count, period)
      local since, n = read_bucket(value)
      if not since then return now, 0 end
      n = math.min(n, size * weight)
      local drained, at = refill(since, n, count, period)
      return at, n - drained
    end,
    add = function(cost, size, weight, at, n, bucket_room)
      local least = math.max(0, size - bucket_room)
      return write_bucket(at, math.min(math.max(n + cost * weight, least * weight), size * weight))
    end,
  } end

  if id == TOKEN_BUCKET then return {
    load = function(value, capacity, count, period)
      local since, n = read_bucket(value)
      if not since then return capacity, now, capacity * MICRO, 0 end
      local gained, at = refill(since, capacity * MICRO - n, count, period)
      n = n + gained
      return (n - n % MICRO) / MICRO, at, n, 0
    end,
    add = function(cost, _, at, n) return write_bucket(at, n - cost * MICRO) end,
    carry = function(cost, capacity, at, n, count, period)
      at, n = carry(at, n, cost, capacity, count, period)
      return write_bucket(at, n), at
    end,
    read = read_bucket,
    write = write_bucket,
    refill = refill,
  } end

  return {
    load = function(value, capacity, count, period)
      local since, n = read_bucket(value)
      if not since then return capacity, now, 0, 0 end
      n = math.min(n, capacity * MICRO)
      local drained, at = refill(since, n, count, period)
      n = n - drained
      return capacity - ceil(n / MICRO), at, n, 0
    end,
    add = function(cost, _, at, n) return write_bucket(at, n + cost * MICRO) end,
    carry = function(cost, capacity, at, n, count, period)
      local till, free = carry(at, capacity * MICRO - n, cost, capacity, count, period)
      return write_bucket(till, (free == 0 and till > now and MAX_CAPACITY or capacity) * MICRO - free), till
    end,
  }
end

-- Windows: the time of the last write, the cost in that window, and for a sliding window the cost
-- in the previous window.
local function window(id)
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
      n = math.max(0, math.min(n + cost, 2 * MAX_CAPACITY))
      return pack('<I7I4', at, n), n, 0
    end,
  }

  -- A calendar window is passed its start in place of a period.
  local calendar_window = {
    load = function(value, capacity, _, start)
      if not value or #value ~= 11 then return capacity, now, 0, 0 end
      local at, n = unpack_at('<I7I4', value)
      if at < start then n = 0 end
      return capacity - n, math.max(now, at), n, 0
    end,
    add = fixed_window.add,
  }

  local sliding_window = {
    load = function(value, capacity, _, period)
      if not value or #value ~= 15 then return capacity, now, 0, 0 end
      local at, n, prev = unpack_at('<I7I4I4', value)
      at, n, prev = roll(at, n, prev, period)
      return capacity - n - floor(prev * (period - at % period) / period), at, n, prev
    end,
    add = function(cost, _, at, n, prev)
      n = math.min(n + cost, 2 * MAX_CAPACITY)
      if n < 0 then n, prev = 0, math.max(0, prev + n) end
      return pack('<I7I4I4', at, n, prev), n, prev
    end,
  }
  return id == FIXED_WINDOW and fixed_window or id == SLIDING_WINDOW and sliding_window or calendar_window
end

-- Log: one 7-byte time for each unit of cost, oldest first. Extra is the part
-- of the value that still counts. Leases are a log too, with a 6-byte ID after each time.
local function sliding_log(id)
  local width = id == IN_FLIGHT and 13 or 7
  local function entry(log, i) return (unpack_at('<I7', log, (i - 1) * width + 1)) end

  -- count_until returns how many of a log's entries are from this time or earlier.
  local function count_until(log, till)
    local early, late = 0, #log / width + 1
    while late - early > 1 do
      local middle = floor((early + late) / 2)
      if entry(log, middle) <= till then early = middle else late = middle end
    end
    return early
  end

  if id == IN_FLIGHT then return {
    live = function(value, period)
      if not value or #value % width ~= 0 then return '' end
      return value:sub(count_until(value, now - period) * width + 1)
    end,
    without = function(log, lease)
      local text, found = pack('<I6', lease), 0
      repeat found = log:find(text, found + 1, true) until not found or found % width == 8
      return found and log:sub(1, found - 8) .. log:sub(found + 6) or log
    end,
    with = function(log, lease, at)
      if #log >= MAX_LEASES * width then return log end
      local split = count_until(log, at) * width
      return log:sub(1, split) .. pack('<I7I6', at, lease) .. log:sub(split + 1)
    end,
    count = function(log) return #log / width end,
    newest = function(log) return log == '' and 0 or entry(log, #log / width) end,
    -- Extra is the log as it will be if the call is allowed.
    add = function(_, _, _, _, log) return log, #log / width, log end,
    summary = function() return 0, 0 end,
  } end

  return {
    load = function(value, capacity, _, period)
      if not value or #value == 0 or #value % 7 ~= 0 then return capacity, now, 0, '' end
      local size = #value / 7
      local at = math.max(now, entry(value, size))
      local gone = count_until(value, at - period)
      return capacity - (size - gone), at, size - gone, gone == 0 and value or value:sub(gone * 7 + 1)
    end,
    add = function(cost, _, at, n, log)
      n = math.max(0, math.min(n + cost, MAX_LOG))
      log = cost > 0 and log .. pack('<I7', at):rep(math.min(cost, MAX_LOG)) or log:sub(1, n * 7)
      if #log > n * 7 then log = log:sub(-n * 7) end
      return log, n, log
    end,
    -- A log is too long to send. The reply has two times instead: that of the newest entry, and that of
    -- the entry whose expiry makes room for the wanted cost.
    summary = function(capacity, wanted, n, log)
      if n == 0 then return now, 0 end
      return entry(log, n), entry(log, math.min(n, math.max(1, n + wanted - capacity)))
    end,
  }
end

-- Redis creates the functions again on each run, so only the algorithms in use are defined.
local algorithms = {}

local function define(id)
  algorithms[id] = (id <= LEAKY_BUCKET or id == THROTTLED) and bucket(id) or (id == SLIDING_LOG or id == IN_FLIGHT) and sliding_log(id) or window(id)
  return algorithms[id]
end

-- An error rolls nothing back, so every key is read before the first write. Undeclared keys are
-- read one by one, and those that another node serves are noted in remote_keys.
local values, repeated, remote_keys = {}, {}, nil
local found = declared and call('MGET', unpack(keys))
for i = 1, #keys do
  local key = keys[i]
  if values[key] ~= nil then
    repeated[key] = true
  elseif declared then
    values[key] = found[i]
  else
    local got = try('MGET', key)
    if got.err then
      remote_keys = remote_keys or {}
      remote_keys[key] = true
    end
    values[key] = got[1]
  end
end

local function has_remote_key(from, to)
  for i = from, to do
    if remote_keys[keys[i]] then return true end
  end
end

-- A key that several calls share is written once, at the end. Until then, repeated[key] holds its TTL.
local function store(key, ttl, value, n, extra)
  values[key] = value
  if repeated[key] then repeated[key] = ttl else call('SET', key, value, 'PX', ttl) end
  return n, extra
end

local cursor, done = 1, 0
local reply, cleared_keys = { pack('<d', now) }, {}

-- If the current call releases a lease that is held, released is the time of the key's newest other
-- lease, or 0 if there is none.
local released

-- judge_lease decides a charge on an IN_FLIGHT limit. It also carries out the operation, except for
-- a take, which decide carries out.
local function judge_lease(op, elsewhere, key, capacity, period, cost, ttl)
  local leases = algorithms[IN_FLIGHT] or define(IN_FLIGHT)
  local cleared, lease, changes
  cleared, lease, changes, cursor = unpack_at(LEASE, args, cursor)
  local changed = not elsewhere and (op == RESET or cleared == 1 or changes > 0)
  local log = (op == RESET or cleared == 1) and '' or leases.live(values[key], period)
  for _ = 1, changes do
    local id, at
    id, at, cursor = unpack_at(CHANGE, args, cursor)
    log = leases.without(log, id)
    if at > now - period then log = leases.with(log, id, math.min(at, now)) end
  end

  local others = lease > 0 and leases.without(log, lease) or log
  local held = #others < #log
  released = op == RELEASE and held and leases.newest(others)
  if held and (op == REFUND or op >= RELEASE) then
    log, changed = op == RENEW and leases.with(others, lease, now) or others, true
  end
  if changed and log == '' then
    values[key], cleared_keys[key] = false, true
  elseif changed then
    store(key, ttl, log)
  end
  local n = leases.count(log)
  local denied = op <= PEEK and cost > 0 and n >= capacity or op >= RELEASE and not held
  return leases, denied, now, n, op == TAKE and lease > 0 and leases.with(others, lease, now) or log
end

-- supplied_bucket returns a caller-supplied token bucket, which is larger than the configured one by
-- surplus. The key's value holds the tokens that the configured bucket would have left. That amount
-- can be negative and a value cannot, so the part below 0, the shortfall, goes in a separate key. A
-- shortfall counts only if its timestamp equals the value's.
local function supplied_bucket(usual, surplus, shortfall, ttl, count, period)
  local seconds = period / MICRO
  local least = -math.min(floor(MAX_DEBT_TIME * count / seconds), 2 * MAX_CAPACITY * MICRO)

  -- write also returns the time by which any debt is paid.
  local function write(at, n)
    local till = math.max(now, at + ceil(math.max(0, -n) * seconds / count))
    if n <= surplus then store(shortfall, ('%d'):format(ttl + ceil((till - now) / 1000)), (usual.write(at, surplus - n))) end
    return (usual.write(at, math.max(0, n - surplus))), till
  end

  return {
    load = function(value, capacity)
      local since, n = usual.read(value)
      if not since then return capacity, now, capacity * MICRO, 0 end
      local short_since, short = usual.read(values[shortfall])
      if n == 0 and short_since == since then n = -short end
      n = math.max(n + surplus, least)
      local gained, at = usual.refill(since, capacity * MICRO - n, count, period)
      n = n + gained
      return n > 0 and (n - n % MICRO) / MICRO or 0, at, n, 0
    end,
    add = function(cost, _, at, n) return (write(at, n - cost * MICRO)), n - cost * MICRO, 0 end,
    carry = function(cost, capacity, at, n) return write(at, math.min(math.max(n - cost * MICRO, least), capacity * MICRO)) end,
  }
end

-- extend decides a charge that has extras. It returns the algorithm, whether the charge is denied,
-- the state, and under a cut a function that spends from the throttle. It also writes the replies
-- for the charge's lockout, throttle and shortfall keys.
local function extend(op, elsewhere, place, id, capacity, count, period, cost, ttl)
  local cleared, firm, lenient, returned, owed, configured, block, locked_at, before, start, finish
  cleared, firm, lenient, returned, owed, configured, block, locked_at, before, start, finish, cursor = unpack_at(EXTRAS, args, cursor)
  if elsewhere then cleared, returned, owed, locked_at = 0, 0, 0, 0 end
  local size, weight, surplus
  if id >= THROTTLED then
    id, size, weight, cursor = id - THROTTLED, unpack_at(CUT, args, cursor)
  end
  if id >= RESIZED then
    id, surplus, cursor = id - RESIZED, unpack_at(SURPLUS, args, cursor)
  end
  local last_attempt = op == RELEASE and released and released <= now - period
  if start > 0 then id, period = CALENDAR_WINDOW, now >= finish and finish or now >= start and start or before end
  local algorithm = algorithms[id] or define(id)
  local key, lock = keys[place], block > 0 and keys[place + 1]
  done = place + (lock and 1 or 0) + (size and 1 or 0)
  local last, cut = done, size and keys[done]
  if surplus then
    done = done + 1
    algorithm, reply[done + 1] = supplied_bucket(algorithm, surplus, keys[done], ttl, count, period), pack(REPLY, ALLOWED, 0, 0, 0)
  end
  if op == RESET or cleared == 1 then
    values[key], cleared_keys[key] = false, true
    if surplus then values[keys[done]], cleared_keys[keys[done]] = false, true end
    if lock then values[lock], cleared_keys[lock] = false, true end
    if cut then values[cut], cleared_keys[cut] = false, true end
  end

  local room, at, n, extra = algorithm.load(values[key], capacity, count, period)
  local cut_at, cut_n, queue = 0, 0, nil
  if cut and size > 0 then
    local throttle = algorithms[THROTTLED] or define(THROTTLED)
    cut_at, cut_n = throttle.load(values[cut], size, weight, count, period)
    -- decide spends a take later. Any other cost has gone through adjust, so room already includes it.
    queue = function(by, adjusted)
      cut_n = store(cut, ttl, throttle.add(by, size, weight, cut_at, cut_n, adjusted and room or room - by))
      if adjusted then cut_at, cut_n = throttle.load(values[cut], size, weight, count, period) end
      reply[last + 1] = pack(REPLY, ALLOWED, cut_at, cut_n, 0)
    end
  end
  if cut then reply[last + 1] = pack(REPLY, ALLOWED, cut_at, cut_n, 0) end

  local function adjust(by)
    if algorithm.carry then
      local value, till = algorithm.carry(by, capacity, at, n, configured, period)
      store(key, till > now and ('%d'):format(ttl + ceil((till - now) / 1000)) or ttl, value)
    else
      store(key, ttl, algorithm.add(by, capacity, at, n, extra))
    end
    room, at, n, extra = algorithm.load(values[key], capacity, count, period)
    if queue then queue(by, true) end
  end
  if returned > 0 then adjust(-returned) end
  if firm == 0 then owed = math.min(owed, algorithm.carry and room or room + math.max(0, configured - capacity)) end
  if owed > 0 then adjust(owed) end

  local short, since = cost > 0 and (cost > room or queue ~= nil and cut_n > (size - cost) * weight), nil
  if lock then
    local value = values[lock]
    since = value and #value == 7 and unpack_at('<I7', value) or 0
    local exceeded = lenient == 0 and (short and (op == TAKE or op == OVERDRAW) or last_attempt and cost == 0 and room < 1)
    if since + block <= now and (exceeded or locked_at + block > now) then
      since = locked_at + block > now and math.min(locked_at, now) or now
      store(lock, ('%d'):format(ceil(block / 1000) + 1000), pack('<I7', since))
    end
    reply[place + 2] = pack(REPLY, ALLOWED, since, 0, 0)
  end
  -- No later charge can deny these operations, so they are applied at once.
  if cost > 0 and (op == REFUND or op == OVERDRAW or op == RELEASE and released) then adjust(op == OVERDRAW and cost or -cost) end
  return algorithm, short or lock and since + block > now, at, n, extra, queue
end

-- decide decides one charge, recurses into the remaining charges of the call (up to the key at
-- index last), and returns whether the call is allowed. It spends a take only after the recursion,
-- when that is known. Recursing avoids allocating a table for each charge.
local function decide(op, elsewhere, last, allowed)
  local id, capacity, count, period, cost, ttl, algorithm, denied, at, n, extra, queue
  id, capacity, count, period, cost, ttl, cursor = unpack_at(CHARGE, args, cursor)
  local place = done + 1
  local key = keys[place]
  done = place
  if id < EXTENDED then
    local room
    algorithm = algorithms[id] or define(id)
    room, at, n, extra = algorithm.load(values[key], capacity, count, period)
    denied = cost > 0 and cost > room
  elseif id == EXTENDED + IN_FLIGHT then
    algorithm, denied, at, n, extra = judge_lease(op, elsewhere, key, capacity, period, cost, ttl)
  else
    algorithm, denied, at, n, extra, queue = extend(op, elsewhere, place, id - EXTENDED, capacity, count, period, cost, ttl)
    denied = op <= PEEK and denied
  end
  allowed = allowed and not denied
  if done < last then allowed = decide(op, elsewhere, last, allowed) end

  if op == TAKE and not allowed then
    call('PEXPIRE', key, ttl, 'GT') -- the period may have grown since the last write
  elseif op == TAKE and cost > 0 then
    n, extra = store(key, ttl, algorithm.add(cost, capacity, at, n, extra))
    if queue then queue(cost) end
  end
  if algorithm.summary then
    at, extra = algorithm.summary(capacity, denied and cost or 1, n, extra)
  end
  reply[place + 1] = pack(REPLY, elsewhere and ELSEWHERE or denied and DENIED or ALLOWED, at, n, extra)
  return allowed
end

while cursor <= #args do
  local op, size, expiry
  op, size, expiry, cursor = unpack_at(CALL, args, cursor)
  local elsewhere = remote_keys and has_remote_key(done + 1, done + size)
  if elsewhere or expiry > 0 and now > expiry then op = PEEK end
  decide(op, elsewhere, done + size, true)
end

for key, ttl in pairs(repeated) do
  if ttl ~= true and values[key] then call('SET', key, values[key], 'PX', ttl) end
end

-- Keys are deleted last, because a migrating slot refuses every command on a key that it lacks.
for key in pairs(cleared_keys) do
  if not values[key] then call('DEL', key) end
end

return table.concat(reply)

-- wrk's script. Arguments: policy, number of keys, first key, cost.
-- It walks the keys in a scattered order, and visits each once before any twice.

local head, tail, keys, first
local step = 0

function init(args)
  keys, first = tonumber(args[2]), tonumber(args[3])
  local cost = args[4] == '1' and '' or ',"cost":' .. args[4]
  local body = '{"key":"user:@@@@@@@@","policy":"' .. args[1] .. '"' .. cost .. '}'
  head, tail = wrk.format('POST', '/check', { ['Content-Type'] = 'application/json' }, body):match('(.*)@@@@@@@@(.*)')
end

function request()
  step = step + 1
  return head .. (10000000 + (first + step) * 7919 % keys) .. tail
end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format('RESULT %d %d %d %d %d %d\n', summary.requests, summary.duration,
    latency:percentile(50), latency:percentile(99), e.status, e.connect + e.read + e.write + e.timeout))
end

-- wrk's script. Arguments: policy, number of keys, first key, cost, and whether to trace.
-- It walks the keys in a scattered order, and visits each once before any twice.

local line, head, tail, keys, first, traced
local step = 0

function init(args)
  keys, first, traced = tonumber(args[2]), tonumber(args[3]), args[5] == 'true'
  local cost = args[4] == '1' and '' or ',"cost":' .. args[4]
  local body = '{"key":"user:@@@@@@@@","policy":"' .. args[1] .. '"' .. cost .. '}'
  line, head, tail = wrk.format('POST', '/check', { ['Content-Type'] = 'application/json' }, body):match('(.-\n)(.*)@@@@@@@@(.*)')
end

function request()
  step = step + 1
  local trace = traced and ('traceparent: 00-%032x-%016x-01\r\n'):format(step, step) or ''
  return line .. trace .. head .. (10000000 + (first + step) * 7919 % keys) .. tail
end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format('RESULT %d %d %d %d %d %d\n', summary.requests, summary.duration,
    latency:percentile(50), latency:percentile(99), e.status, e.connect + e.read + e.write + e.timeout))
end

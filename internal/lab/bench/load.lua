-- wrk's script. Arguments: policy, number of keys, first key, cost, whether to trace, and whether to send a path.
-- It walks the keys in a scattered order, and visits each once before any twice.

local keys, first, traced
local forms = {} -- of a request, which take turns
local PATHS = { '/api/users/%d', '/api/users/%d/orders', '/api/items/%d', '/search' }
local step = 0

function init(args)
  keys, first, traced = tonumber(args[2]), tonumber(args[3]), args[5] == 'true'
  local cost = args[4] == '1' and '' or ',"cost":' .. args[4]
  for i = 1, 256 do
    local route = args[6] == 'true' and (',"method":"GET","path":"' .. PATHS[i % #PATHS + 1] .. '"'):format(i * 7919) or ''
    local body = '{"key":"user:@@@@@@@@","policy":"' .. args[1] .. '"' .. cost .. route .. '}'
    local line, head, tail = wrk.format('POST', '/check', { ['Content-Type'] = 'application/json' }, body):match('(.-\n)(.*)@@@@@@@@(.*)')
    forms[i] = { line = line, head = head, tail = tail }
  end
end

function request()
  step = step + 1
  local trace = traced and ('traceparent: 00-%032x-%016x-01\r\n'):format(step, step) or ''
  local form = forms[step % #forms + 1]
  return form.line .. trace .. form.head .. (10000000 + (first + step) * 7919 % keys) .. form.tail
end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format('RESULT %d %d %d %d %d %d\n', summary.requests, summary.duration,
    latency:percentile(50), latency:percentile(99), e.status, e.connect + e.read + e.write + e.timeout))
end

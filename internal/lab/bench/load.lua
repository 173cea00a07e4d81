-- wrk's script. Arguments: policy, number of keys, first key, cost, whether to send a path, the checks in
-- a batch or 0, and whether to release leases.
-- It walks the keys in a scattered order, and visits each once before any twice.

local keys, first, batch
local forms = {} -- of a check, which take turns
local leases = {} -- to release
local PATHS = { '/api/users/%d', '/api/users/%d/orders', '/api/items/%d', '/search' }
local JSON = { ['Content-Type'] = 'application/json' }
local step = 0

function init(args)
  keys, first, batch = tonumber(args[2]), tonumber(args[3]), tonumber(args[6])
  local cost = args[4] == '1' and '' or ',"cost":' .. args[4]
  for i = 1, 256 do
    local route = args[5] == 'true' and (',"method":"GET","path":"' .. PATHS[i % #PATHS + 1] .. '"'):format(i * 7919) or ''
    local body = '{"key":"user:@@@@@@@@","policy":"' .. args[1] .. '"' .. cost .. route .. '}'
    local head, tail = (batch > 0 and body or wrk.format('POST', '/check', JSON, body)):match('(.*)@@@@@@@@(.*)')
    forms[i] = { head = head, tail = tail }
  end
  if args[7] == 'true' then
    function response(_, _, body) leases[#leases + 1] = body:match('"lease":"(.-)"') end
  end
end

local function check()
  step = step + 1
  local form = forms[step % #forms + 1]
  return form.head .. (10000000 + (first + step) * 7919 % keys) .. form.tail
end

function request()
  if #leases > 0 then return wrk.format('POST', '/release', JSON, '{"lease":"' .. table.remove(leases) .. '"}') end
  if batch == 0 then return check() end
  local checks = {}
  for i = 1, batch do checks[i] = check() end
  return wrk.format('POST', '/batch', JSON, '{"checks":[' .. table.concat(checks, ',') .. ']}')
end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format('RESULT %d %d %d %d %d %d\n', summary.requests, summary.duration,
    latency:percentile(50), latency:percentile(99), e.status, e.connect + e.read + e.write + e.timeout))
end

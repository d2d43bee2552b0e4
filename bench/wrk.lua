-- wrk -s wrk.lua URL -- BODY PREFIX: posts BODY, each time under a new key as long as a UUID.
local head, tail
local count = 0

function init(args)
  local headers = { ['Content-Type'] = 'application/json', ['Idempotency-Key'] = args[2] .. '@' }
  head, tail = wrk.format('POST', nil, headers, args[1]):match('^(.-)@(.*)$')
end

function request()
  count = count + 1
  return head .. string.format('%012x', count) .. tail
end

function done(summary, latency)
  local errors = summary.errors
  local samples = {}
  for index = 1, #latency do
    local microseconds, times = latency(index)
    samples[index] = string.format('[%d,%d]', microseconds, times)
  end
  io.write(string.format('{"calls":%d,"microseconds":%d,"errors":%d,"latencies":[%s]}\n', summary.requests,
    summary.duration, errors.connect + errors.read + errors.write + errors.status + errors.timeout,
    table.concat(samples, ',')))
end

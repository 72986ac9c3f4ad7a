-- wrk -s wrk.lua URL -- FILE FIRST MOST SECONDS STATUS: sends the file's requests, which end in NUL,
-- in turn from number FIRST, and prints one JSON line. It falls silent after MOST requests or after
-- SECONDS, so that the last answers can arrive, and counts answers other than STATUS. 0 turns each off.
local ffi = require("ffi")
ffi.cdef("int clock_gettime(int, long *);")
local time = ffi.new("long[2]")
local function now()
  ffi.C.clock_gettime(1, time)
  return tonumber(time[0]) + tonumber(time[1]) / 1e9
end

local requests, count, first, most, seconds, started, worker = {}, 0
unexpected, active_us = 0, 0

function setup(thread)
  worker = thread
end

function init(args)
  local text, at = io.open(args[1], "rb"):read("*a"), 1
  while at <= #text do
    local stop = text:find("\0", at, true)
    requests[#requests + 1] = text:sub(at, stop - 1)
    at = stop + 1
  end
  first, most, seconds = tonumber(args[2]), tonumber(args[3]), tonumber(args[4])
  local expected = tonumber(args[5])
  -- Only when asked for, since it slows wrk down.
  if expected > 0 then
    response = function(status)
      if status ~= expected then unexpected = unexpected + 1 end
    end
  end
  started = now()
end

function request()
  if (most > 0 and count >= most) or (seconds > 0 and now() - started > seconds) then
    if active_us == 0 then active_us = (now() - started) * 1e6 end
    return ""
  end
  count = count + 1
  return requests[(first + count - 1) % #requests + 1]
end

function done(summary)
  local e, active = summary.errors, worker:get("active_us")
  print(string.format(
    '{"requests":%d,"duration_us":%d,"bytes":%d,"error_statuses":%d,"unexpected":%d,"socket_errors":%d}',
    summary.requests, active > 0 and active or summary.duration, summary.bytes, e.status,
    worker:get("unexpected"), e.connect + e.read + e.write + e.timeout))
end

-- Every act on a task or an agent. What it stores is store format 3; see docs/stores.md.
--
-- The script has no flags line on purpose: a full server then refuses it only if its first write
-- needs memory, which lets tasks be ended and swept.

local head, steps, holds, notes, names, active, tombstones, approvers, finished,
  agent, journal, stamps, spare, due, held, registration = unpack(KEYS)

-- `stamp` is random. It marks whatever this call writes, so that a cache can tell the state that it
-- knows from another of the same length.
local act, stamp, agent_id, name, task_prefix = unpack(ARGV, 1, 5)
local lifetime, slack = tonumber(ARGV[6]), tonumber(ARGV[7])
local taken = 7
local function text()
  taken = taken + 1
  return ARGV[taken]
end
local function number() return tonumber(text()) end

local HOUR = 3600000
local PAGE_BYTES = 1048576
-- A cache that is further behind than this reads the agent's journal again from its start.
local MAX_STAMPS = 8192
local MAX_ENDED = 20000
-- A task keeps this many characters of the stamps of this many of its last commits.
local SAMPLE, TRAIL = 4, 16

local call = redis.call
local time = call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local function outlast(key, millis)
  if call('PTTL', key) < millis then call('PEXPIRE', key, millis) end
end

-- Changes nothing, but is refused whenever a real write would be.
local function try_write(run) return run('SET', head .. '!', '', 'XX') end

---------------------------------------------------------------------------------------------------
-- The agent's journal: recent and counted steps, holds, releases and approvals, each by its serial.

-- How long the agent's keys must live from now, if this call touched them.
local agent_needs
local function keep_agent(millis) agent_needs = math.max(agent_needs or HOUR, millis) end

local function expire_agent()
  if not agent_needs then return end
  local expires = tonumber(call('HGET', agent, 'expires')) or 0
  if expires < now + agent_needs then
    expires = now + agent_needs + 60000
    call('HSET', agent, 'expires', expires)
    -- The index is how an abandoned task's holds are found.
    outlast(active, expires - now)
  end
  for _, key in ipairs({agent, journal, stamps, spare, due, held}) do call('PEXPIREAT', key, expires) end
end

local function drop(serial) call('ZREMRANGEBYSCORE', journal, serial, serial) end

local function append(tag, body)
  local serial = call('HINCRBY', agent, 'last', 1)
  call('ZADD', journal, serial, serial .. ':' .. tag .. body)
  -- A release matters only to caches that are still in step.
  if call('RPUSH', stamps, tag .. stamp) > MAX_STAMPS and call('LPOP', stamps):sub(1, 1) == 'r' then
    drop(serial - MAX_STAMPS)
  end
  keep_agent(0)
  return serial
end

local function hold_name(action) return task_prefix .. #action .. ':' .. action end

local function release_all(prefix)
  for _, member in ipairs(call('ZRANGEBYLEX', held, '[' .. prefix, '(' .. prefix .. '\255')) do
    local serial = member:match(':(%d+)$')
    call('ZREM', held, member)
    drop(serial)
    append('r', member:sub(1, -#serial - 2))
  end
end

-- Notes that some replica counts steps of this type, so that those without its policy keep them too.
local function want(step_type, window)
  local field = 'w:' .. step_type .. ':' .. window
  if (tonumber(call('HGET', agent, field)) or 0) < now + window + HOUR then
    call('HSET', agent, field, now + window + 2 * HOUR)
    keep_agent(window + 2 * HOUR)
  end
end

local function wanted(step_type)
  local fields, longest = call('HGETALL', agent), 0
  for i = 1, #fields, 2 do
    local its_type, window = fields[i]:match('^w:(.+):(%d+)$')
    if window and tonumber(fields[i + 1]) < now then
      call('HDEL', agent, fields[i])
    elseif its_type == step_type then
      longest = math.max(longest, tonumber(window))
    end
  end
  return longest
end

local function journal_step(step, step_type, at, window)
  if window > 0 then want(step_type, window) end
  window = wanted(step_type)
  local counts_until = window > 0 and at + window or 0
  local serial = append('s', counts_until .. ':' .. step)
  keep_agent(counts_until - now)

  local count = call('RPUSH', spare, table.concat({serial, #step, at, counts_until}, ' '))
  local bytes = call('HINCRBY', agent, 'spare', #step)
  while count > 0 do
    local oldest, size, its_at, its_until = call('LINDEX', spare, 0):match('(%d+) (%d+) (%d+) (%d+)')
    if count <= SPARE_STEPS and bytes <= SPARE_BYTES and at - its_at <= SPARE_AGE then break end
    call('LPOP', spare)
    count, bytes = count - 1, call('HINCRBY', agent, 'spare', -size)
    if its_until == '0' then drop(oldest) else call('ZADD', due, its_until, oldest) end
  end
end

local function journal_approval(approval, kept_until)
  call('ZADD', due, kept_until, append('a', approval))
  keep_agent(kept_until - now)
  call('ZREMRANGEBYSCORE', approvers, '-inf', now)
  call('ZADD', approvers, math.max(kept_until, tonumber(call('ZSCORE', approvers, agent_id)) or 0), agent_id)
  outlast(approvers, math.max(kept_until - now, HOUR))
end

-- A page of what the cache lacks. It has read up to `read`, and knows of every removal up to `known`.
local function read_journal(can_write)
  local known, known_stamp, read = number(), text(), number()
  while ARGV[taken + 1] do
    local step_type, window = text(), number()
    if can_write then want(step_type, window) end
  end
  local fields = call('HMGET', agent, 'last', 'guard')
  local last = tonumber(fields[1]) or 0
  local since = known > 0 and known <= last and call('LRANGE', stamps, known - last - 1, -1) or {''}
  local in_step = #since == last - known + 1 and since[1] == known_stamp
  if not in_step then since, read = {call('LINDEX', stamps, -1) or ''}, 0 end

  local entries, bytes = {}, 0
  while read < last and bytes < PAGE_BYTES do
    local some = call('ZRANGEBYSCORE', journal, '(' .. read, '+inf', 'LIMIT', 0, 32)
    for _, entry in ipairs(some) do entries[#entries + 1], bytes = entry, bytes + #entry end
    read = #some < 32 and last or tonumber(some[32]:match('^%d+'))
  end
  return {in_step and 1 or 0, last, fields[2] or '', since, read, entries}
end

---------------------------------------------------------------------------------------------------
-- The task. Its head outlives its steps and holds, and is then its tombstone.

local task
local function load()
  local fields = call('HMGET', head, 'stamp', 'mark', 'steps', 'holds', 'active', 'lapses', 'birth', 'commits', 'trail')
  task = {
    stamp = fields[1] or '', mark = fields[2] or '',
    steps = tonumber(fields[3]) or 0, holds = tonumber(fields[4]) or 0,
    -- A tombstone does not lapse.
    active = tonumber(fields[5]) or 0, lapses = tonumber(fields[6]),
    -- The stamp of its first commit. A task from format 1 has none, and goes by its name.
    birth = fields[7] or fields[1] and name or '',
    commits = tonumber(fields[8]) or 0, trail = fields[9] or '',
  }
end

local function version() return {task.birth, task.commits, task.trail:sub(1, SAMPLE), now} end

-- Its time is up, or one of its keys is missing.
local function has_lapsed()
  return (task.lapses and task.lapses <= now)
    or call('LLEN', steps) ~= task.steps or call('HLEN', holds) ~= task.holds
end

-- Notes that this life of the task is over, so that no replica takes its absence for a loss. The member
-- with no name has the time up to which such notes have been dropped.
local function note_end()
  call('ZADD', finished, now, task.birth)
  local excess = math.max(call('ZCARD', finished) - MAX_ENDED, call('ZCOUNT', finished, '-inf', now - lifetime))
  if excess > 1 then
    local last = math.min(excess, 64) - 1
    local horizon = math.max(call('ZRANGE', finished, last, last, 'WITHSCORES')[2], call('ZSCORE', finished, '') or 0)
    call('ZREMRANGEBYRANK', finished, 0, last)
    call('ZADD', finished, horizon, '')
  end
  call('PEXPIRE', finished, TOMBSTONE_AGE)
end

local function erase()
  call('UNLINK', head, steps, holds)
  if task.birth ~= '' then note_end() end
  for _, index in ipairs({names, active, tombstones}) do call('ZREM', index, name) end
  release_all(task_prefix)
  load()
end

-- Activity is rounded up by `slack`, so that most Evaluates write nothing.
local function touch()
  local at = now + slack
  local is_live = task.steps + task.holds > 0 or task.mark ~= 'expired'
  local span = slack + (is_live and lifetime or 0)
  -- First, since it needs no memory.
  call('PEXPIRE', steps, span)
  call('PEXPIRE', holds, span)
  call('HSET', head, 'active', at)
  if is_live then call('HSET', head, 'lapses', now + span) end
  local index = is_live and active or tombstones
  call('ZADD', index, at, name)
  call('PEXPIRE', head, span + TOMBSTONE_AGE)
  outlast(index, span + TOMBSTONE_AGE)
  outlast(names, span + TOMBSTONE_AGE)
  if task.holds > 0 then keep_agent(span) end
end

local function save()
  task.steps, task.holds = call('LLEN', steps), call('HLEN', holds)
  if task.steps + task.holds == 0 and task.mark == '' then return erase() end
  if not task.lapses then
    call('ZREM', tombstones, name)
    call('ZADD', names, 0, name)
  elseif task.steps + task.holds == 0 and task.mark == 'expired' then
    call('HDEL', head, 'lapses')
    call('ZREM', active, name)
  end
  if task.birth == '' then task.birth = stamp end
  task.stamp, task.commits = stamp, task.commits + 1
  task.trail = (stamp:sub(1, SAMPLE) .. task.trail):sub(1, SAMPLE * TRAIL)
  call('HSET', head, 'stamp', stamp, 'mark', task.mark, 'steps', task.steps, 'holds', task.holds,
    'birth', task.birth, 'commits', task.commits, 'trail', task.trail)
  touch()
end

local function bury(mark)
  erase()
  task.mark = mark
  save()
  load()
end

-- Replaces a task that has lapsed with a mark. Says whether keys of it went missing before their time.
local function bury_lapsed()
  local is_loss = task.mark ~= 'expired' and not (task.lapses and task.lapses <= now + 1000)
  bury(is_loss and 'incomplete' or 'expired')
  return is_loss
end

local function entry_stamp(number) return (call('LINDEX', steps, number - 1) or ''):sub(1, #stamp) end

-- Marks the task if it has less than the replica has seen of it, and says whether it did.
local function mark_if_lost()
  local birth, commits, sample, seen_at, length, last_entry = text(), number(), text(), number(), number(), text()
  if birth == '' or task.mark ~= '' then return false end
  local is_lost
  if birth == task.birth then
    local since = task.commits - commits
    is_lost = since < 0
      or commits > 0 and since < TRAIL and task.trail:sub(SAMPLE * since + 1, SAMPLE * (since + 1)) ~= sample
      or (since > 0 or commits == 0) and length > 0 and entry_stamp(length) ~= last_entry
  else
    local horizon = math.max(call('ZSCORE', finished, '') or 0, now - TOMBSTONE_AGE + HOUR)
    is_lost = seen_at > horizon and not call('ZSCORE', finished, birth)
  end
  if is_lost then
    -- Ending the task must also settle it for the other replicas that have seen that life.
    if task.birth == '' then task.birth = birth end
    task.mark = 'incomplete'
    save()
    load()
  end
  return is_lost
end

-- Nothing if the cache is up to date; otherwise a page of the entries that it lacks, and the holds.
local function read_task()
  local known_stamp, from, last_entry = text(), number(), text()
  if known_stamp == task.stamp then return false end
  if from > 0 and entry_stamp(from) ~= last_entry then from = 0 end
  local entries, bytes = {}, 0
  while from + #entries < task.steps and bytes < PAGE_BYTES do
    for _, entry in ipairs(call('LRANGE', steps, from + #entries, from + #entries + 31)) do
      entries[#entries + 1], bytes = entry, bytes + #entry
    end
  end
  local is_all = from + #entries == task.steps
  return {task.stamp, task.mark, task.steps, from, entries, is_all and call('HVALS', holds) or {}}
end

local function release(action)
  if call('HDEL', holds, action) == 1 then release_all(hold_name(action)) end
end

local changes = {}

function changes.record(at)
  local entry, action, bare_length, step_type, window = text(), text(), number(), text(), number()
  call('RPUSH', steps, stamp .. entry)
  if action ~= '' then release(action) end
  journal_step(entry:sub(2, 1 + bare_length), step_type, at, window)
end

function changes.hold()
  local step, action, bare_length = text(), text(), number()
  local serial = append('h', hold_name(action) .. step:sub(1, bare_length))
  call('ZADD', held, 0, hold_name(action) .. ':' .. serial)
  call('HSET', holds, action, serial .. ':' .. step)
end

function changes.release() release(text()) end
function changes.notes() call('SET', notes, text(), 'PX', text()) end
function changes.entry() call('RPUSH', steps, stamp .. text()) end
function changes.mark() task.mark = text() end
function changes.approval() journal_approval(text(), number()) end
changes.finish = erase

function changes.register()
  local json, kept_for = text(), number()
  call('SET', registration, stamp .. json)
  if kept_for > 0 then call('PEXPIRE', registration, kept_for) end
end

---------------------------------------------------------------------------------------------------

local acts = {}

function acts.sync()
  local is_activity, registration_stamp = text() == '1', text()
  local refusal = try_write(redis.pcall)
  local is_full = type(refusal) == 'table' and refusal.err ~= nil
  if is_full and not refusal.err:find('OOM') then return refusal end
  load()
  local was_lost = has_lapsed() and bury_lapsed()
  was_lost = mark_if_lost() or was_lost
  if is_activity and task.stamp ~= '' and task.active <= now then touch() end
  local news = read_task()
  local has_new_registration = registration_stamp ~= '' and call('GETRANGE', registration, 0, #stamp - 1) ~= registration_stamp
  return {
    is_full and 1 or 0, was_lost and 1 or 0, version(), call('GET', notes) or '',
    has_new_registration and call('GET', registration), news, ARGV[taken + 1] and read_journal(not is_full) or false,
  }
end

function acts.journal() return read_journal(false) end

-- Returns the task's new stamp and version, or nothing if the state has moved since it was read. `guard`
-- changes with each commit that depended on the agent's state; the others can be ordered after this one.
function acts.commit()
  local known_stamp, known_notes = text(), text()
  local is_guarded, guard, makes_room, at = text() == '1', text(), text() == '1', number()
  load()
  if task.stamp ~= known_stamp or has_lapsed() or (call('GET', notes) or '') ~= known_notes then return false end
  if is_guarded and (call('HGET', agent, 'guard') or '') ~= guard then return false end
  if makes_room then call('UNLINK', steps) else try_write(call) end
  while ARGV[taken + 1] do changes[text()](at) end
  save()
  if is_guarded and agent_needs then call('HSET', agent, 'guard', stamp) end
  for _, serial in ipairs(call('ZRANGEBYSCORE', due, '-inf', math.min(at, now), 'LIMIT', 0, 16)) do
    call('ZREM', due, serial)
    drop(serial)
  end
  return {task.stamp, version()}
end

-- Says whether this call is the one that made the task a tombstone.
function acts.sweep()
  local known_stamp, max_age = text(), number()
  load()
  if task.stamp == '' and not has_lapsed() then erase() end
  if task.stamp ~= known_stamp or not task.lapses or task.active > now - max_age then return 0 end
  bury('expired')
  return 1
end

function acts.idle()
  return call('ZRANGEBYSCORE', active, '-inf', now - number(), 'LIMIT', 0, number())
end

function acts.old_tombstones()
  local excess = call('ZCARD', tombstones) - MAX_TOMBSTONES
  local count = math.min(number(), math.max(excess, call('ZCOUNT', tombstones, '-inf', now - TOMBSTONE_AGE)))
  return count > 0 and call('ZRANGE', tombstones, 0, count - 1) or {}
end

-- Clears up after keys that expired by themselves, and drops a tombstone that must go. Says whether
-- there was anything to do.
function acts.tidy()
  load()
  if has_lapsed() then
    bury('expired')
  elseif task.stamp == '' or (call('ZREVRANK', tombstones, name) or 0) >= MAX_TOMBSTONES then
    erase()
  else
    return 0
  end
  return 1
end

local reply = acts[act]()
expire_agent()
return reply

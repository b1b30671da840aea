-- Runs before each script of a namespace, and returns what the script gets as `redis`. Its calls
-- take and give the client's names. It is no boundary: the mirror user is.
--
-- The proxy joins these lines into one, so a comment must have its line to itself. It fills in
-- COMMANDS, whose codes catalog/lua.rs explains, and SHORTCUTS, the commands that the script's
-- text spells: 1 if the first argument is the only key, 2 if every argument is a key.

local real, type, select, sub = redis, type, select, string.sub
local run, shortcuts = real.pcall, SHORTCUTS

-- The prefix is the last argument. If that is empty it is the only key, to lead a Cluster.
local prefix = table.remove(ARGV)
if prefix == '' then prefix = table.remove(KEYS) end
local from = #prefix + 1
for at = 1, #KEYS do KEYS[at] = sub(KEYS[at], from) end

-- Its helpers are made only when it is called, since most calls take a shortcut.
local function translated(target, ...)
    local args, count = {...}, select('#', ...)
    local function word(at)
        return type(args[at]) == 'string' and string.lower(args[at]) or ''
    end
    local function code_of(name)
        local commands = COMMANDS
        local _, last = string.find(commands, ' ' .. name .. '=', 1, true)
        return last and string.match(commands, '^%S*', last + 1)
    end
    local function text(value)
        if type(value) ~= 'number' then return value end
        if (real.REDIS_VERSION_NUM or 0) < 0x70200 then return string.format('%.17g', value) end
        if value % 1 == 0 and math.abs(value) <= 2 ^ 62 then return string.format('%d', value) end
        for digits = 15, 17 do
            local written = string.format('%.' .. digits .. 'g', value)
            if tonumber(written) == value or digits == 17 then return written end
        end
    end
    local function add(first, last, step)
        for at = first, math.min(last, count), step or 1 do
            local name = text(args[at])
            if type(name) == 'string' then args[at] = prefix .. name end
        end
    end
    local function strip(list, last, step)
        for at = 1, math.min(last, #list), step or 1 do list[at] = sub(list[at], from) end
    end
    local function add_in_options(at, known)
        while at <= count do
            local _, last = string.find(known, ',' .. word(at) .. ':', 1, true)
            if not last then return end
            local values, kind = string.match(known, '^(%d):(.)', last + 1)
            if kind == 's' then return add(at + 1, at + (count - at) / 2) end
            if kind == 'k' or (kind == 'p' and args[at + 1] ~= '#') then add(at + 1, at + 1) end
            at = at + 1 + values
        end
    end

    -- The server refuses what the table lacks.
    local code = code_of(word(1))
    if code == '+' then code = code_of(word(1) .. '|' .. word(2)) end
    if not code then return target(...) end
    if code == '!' then
        return target == run and {err = "NOPERM '" .. word(1) .. "' concerns more than the script's namespace"}
    elseif code == '1' or code == 'keys' then
        add(2, 2)
    elseif code == 'scan' and count > 1 then
        for at = 3, count, 2 do
            if word(at) == 'match' then add(at + 1, at + 1) end
        end
        args, count = {args[1], args[2], 'MATCH', prefix .. '*', unpack(args, 3, count)}, count + 2
    elseif (code == 'random' or code == 'count') and count == 1 then
        args, count = {'KEYS', prefix .. '*'}, 2
    elseif code == 'channels' and count == 2 then
        args[3], count = prefix .. '*', 3
    elseif code == 'channels' or code == 'counts' then
        add(3, count)
    end
    for kind, numbers in string.gmatch(code, ';(.),([^;]*)') do
        local first, second, step = string.match(numbers, '^(%d+),?(%-?%d*),?(%d*)')
        first, second, step = first + 1, tonumber(second), tonumber(step)
        if kind == 'o' then
            add_in_options(first, numbers)
        elseif kind == 'n' then
            add(second + 1, second + (tonumber(args[first]) or 0) * step, step)
        else
            add(first, second < 0 and count + second + 1 or second + 1, step)
        end
    end

    local reply, shape = target(unpack(args, 1, count)), string.match(code, '^[^;]*')
    if type(reply) ~= 'table' then
        return reply
    elseif reply.err then
        local _, last = string.find(reply.err, "^NOGROUP .-key[ name]* '")
        if last then reply.err = sub(reply.err, 1, last) .. sub(reply.err, last + from) end
    elseif shape == 'count' then
        return #reply
    elseif shape == 'random' and #reply > 0 then
        return sub(reply[math.random(#reply)], from)
    elseif shape == 'random' then
        -- A missing key gives the server's own null, which depends on setresp.
        local null = run('GET', prefix)
        return type(null) ~= 'table' and null
    elseif shape == 'scan' then
        strip(reply[2], #reply[2])
    elseif shape == 'keys' or shape == 'channels' or shape == 'counts' then
        strip(reply, #reply, shape == 'counts' and 2 or 1)
    elseif shape == 'p' then
        strip(reply, 1)
    elseif shape == 's' and reply.map then
        local streams = {}
        for key, entries in pairs(reply.map) do streams[sub(key, from)] = entries end
        reply.map = streams
    elseif shape == 's' then
        for _, stream in ipairs(reply) do strip(stream, 1) end
    end
    return reply
end

local function try(...)
    local name, key = ...
    local shortcut = shortcuts[name]
    if shortcut and type(key) == 'string' and (shortcut == 1 or select('#', ...) == 2) then
        return run(name, prefix .. key, select(3, ...))
    end
    return translated(run, ...)
end

local function call(...)
    local reply = try(...)
    if type(reply) == 'table' and reply.err then
        -- The server names the line that raises an error, so that is made to be the caller's.
        local line = string.match(select(2, pcall(error, '', 3)), ':(%d+):') or 1
        local raise = loadstring(string.rep('\n', line - 1) .. 'error(...)', '@user_script')
        raise(real.REDIS_VERSION and reply or reply.err, 0)
    end
    return reply
end

local check = real.acl_check_cmd and function(...) return translated(real.acl_check_cmd, ...) end
return setmetatable({call = call, pcall = try, acl_check_cmd = check}, {__index = real})

std = "lua51"
globals = {"KEYS", "ARGV"}
-- The proxy puts its tables in place of the last two.
read_globals = {"redis", "SHORTCUTS", "COMMANDS"}

# Kvlar's own suites, unchanged, against its own policy files.
report=$("$PATHWARDEN_BIN" test -f ../shared/public/kvlar/*.test.yaml) || true
echo "$report"
[ "$(tail -n 1 <<<"$report")" = '105 passed, 0 failed, 105 in all' ]

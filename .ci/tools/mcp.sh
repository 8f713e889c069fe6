# The official MCP SDKs and servers. The scripts run from a copy, so the checkout stays clean.
export MCP_TEST_DIR="$CI_TOOLS/mcp"
mkdir -p "$MCP_TEST_DIR"
command -v ps >/dev/null || { apt-get update -qq && apt-get install -y -qq procps; }
cp tests/mcp/*.js tests/mcp/package.json "$MCP_TEST_DIR"
(cd "$MCP_TEST_DIR" && npm install --silent --no-audit --no-fund --ignore-scripts && npx --no-install eslint .)

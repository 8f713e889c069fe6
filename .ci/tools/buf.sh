npm install --silent --no-audit --no-fund --prefix "$CI_TOOLS/buf" @bufbuild/buf@1.76.0
export PATH="$CI_TOOLS/buf/node_modules/.bin:$PATH"

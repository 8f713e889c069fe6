# The tests start their own servers. util-linux has prlimit, with which one of them fills a disk.
if ! command -v redis-server >/dev/null || ! command -v prlimit >/dev/null; then
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends redis-server util-linux
fi

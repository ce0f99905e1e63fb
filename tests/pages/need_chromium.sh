#!/bin/sh
# The page tests drive a real Chromium. Install it where that can be done without asking.
command -v "${CHROMIUM:-chromium}" >/dev/null && exit 0
if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
  apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends chromium fonts-dejavu-core >/dev/null
else
  echo "No chromium on the PATH, so the page tests will be skipped. Install it, or set CHROMIUM to Chrome's path." >&2
fi

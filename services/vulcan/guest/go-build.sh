# Builds the Go module in /workspace into /tmp/main. It runs as a standby: it gets ready, then waits for the sources.
set -e
unset HOME # Without one, Go starts no telemetry.
export CGO_ENABLED=0 GOTOOLCHAIN=local GOPROXY=off GOFLAGS='-trimpath -buildvcs=false'
export GOCACHE=/tmp/cache GOPATH=/tmp/go

# Go needs a cache that it can write to. Links to the read-only warm one give it that, and end with the machine.
cp -rs --no-preserve=mode /opt/library-cache "$GOCACHE"

# If packages are named as arguments, it only fills the cache with them.
if [ $# -gt 0 ]; then
  nice go build "$@"
  go list -deps "$@" >/dev/null
  exit
fi

# Closing descriptor 4 says that the standby is ready. The sources are in place once descriptor 3 has ended.
exec 4>&-
cat <&3 >/dev/null
exec 3<&-

# The plan may name another directory to build in, and a file there to build in place of the whole package.
target=.
if [ -e /tmp/target ]; then
  IFS= read -rd '' target </tmp/target
fi
cd "./${target%/*}"
go build -ldflags='-s -w' -o /tmp/main "./${target##*/}"

# Any package other than main is built without complaint, but into an archive and not an executable.
read -rn 4 magic </tmp/main
if [ "$magic" != $'\x7fELF' ]; then
  echo "the program must be in package main" >&2
  exit 1
fi

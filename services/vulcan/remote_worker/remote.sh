# Runs a script on an SSH server. Its settings and its code come as two lines of base64 on stdin, so that no secret is
# on a command line. When stdin closes, whether on purpose or because the agent has died, all of its processes end.
read -r settings
read -r code
place=$(mktemp -d) || exit 126
printf %s "$code" | base64 -d >"$place/$2"
exec 3<&0
(
  read -r _ <&3
  rm -rf "$place"
  kill -KILL 0
) >/dev/null 2>&1 &
(
  set -e
  eval "$(printf %s "$settings" | base64 -d)"
  exec "$1" "$place/$2"
) </dev/null 3<&-

# Runs a script on an SSH server. $1 is the interpreter, and $2 is the name of the script's file.
# The settings and the code come as two lines of base64 on stdin, so that no secret is on a command line.
read -r settings
read -r code
place=$(mktemp -d) || exit 126
printf %s "$code" | base64 -d >"$place/$2"

# When stdin closes, on purpose or because the remote worker has died, this ends the whole process group.
# It reads a copy, since the shell gives a background command /dev/null as its stdin.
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

#!/usr/bin/env bash
# Takes Bash jobs and runs them on this machine UNCONFINED: use it only for code that you trust.
set -uo pipefail
: "${VULCAN_URL:=http://localhost:8080}" "${VULCAN_API_KEY=}" # A server with authentication needs a worker's key.
hash curl jq || exit
name="shell-$$" place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT

api() { # METHOD PATH [curl options]
  curl -sS --fail -X "$1" -H "Authorization: Bearer $VULCAN_API_KEY" "$VULCAN_URL/api/internal/jobs$2" "${@:3}"
}

curl -sS --fail "$VULCAN_URL/healthz" >/dev/null ||
  { echo "This needs a server: start \`vulcan serve\`, or set VULCAN_URL." >&2; exit 1; }
echo "Waiting for Bash workloads with \"queue\": \"remote\" at $VULCAN_URL" >&2

while sleep 1; do
  job=$(api GET "/queue?orchestratorId=$name&types=script&wait=20" |
    jq -c 'first(.jobs[] | select(.execution | .script.type == "bash" and .target.type == "local"))')
  [ -n "$job" ] || continue
  id=$(jq -r .id <<<"$job") seconds=$(jq .execution.timeout <<<"$job")

  # Another worker may have been quicker.
  token=$(api POST "/$id/acknowledge" -d "{\"orchestratorId\": \"$name\"}" | jq -er .lease.renewalToken) || continue
  api POST "/$id/lease/renew" -d "{\"renewalToken\": \"$token\", \"extensionSeconds\": $((seconds + 30))}" >/dev/null

  jq -r '.execution | (.environment | to_entries[] | "export \(.key)=\(.value | @sh)"), .script.content' \
    <<<"$job" >"$place/job"
  env -i PATH="$PATH" timeout "$seconds" bash "$place/job" >"$place/out" 2>"$place/err" </dev/null
  code=$?

  jq -n --argjson code $code --rawfile out "$place/out" --rawfile err "$place/err" \
    '{status: (if $code == 0 then "completed" else "failed" end), exitCode: $code, output: {stdout: $out, stderr: $err}}' |
    api POST "/$id/complete" -H "X-Renewal-Token: $token" --data-binary @- >/dev/null
done

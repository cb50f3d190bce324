# Precompiles <bits/stdc++.h> into /tmp/cache. The first argument is the optimisation, and each other one a standard.
set -e
optimisation=$1
shift

# GCC tries each file in a directory with the header's name and .gch. It reads the header beside that if none fits, or
# if the header is included a second time.
header=/tmp/cache/bits/stdc++.h
mkdir -p "$header.gch"
printf '#pragma GCC system_header\n#include_next <bits/stdc++.h>\n' >"$header"

echo '#include <bits/stdc++.h>' >all.h
for standard in "$@"; do
  nice g++ "$optimisation" "-std=$standard" -x c++-header all.h -o "$header.gch/$standard"
done

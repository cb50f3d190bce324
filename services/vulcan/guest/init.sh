#!/busybox sh
# This is a microVM's first code, in its initramfs. It mounts the system and becomes the agent.
set -e

# The initramfs has no commands but BusyBox itself, so each tool becomes a function that calls it.
for tool in cat hostname insmod ln mkdir mount; do
  eval "$tool() { /busybox $tool \"\$@\"; }"
done

# The modules' names sort in the order in which they must be loaded.
for module in /modules/*; do
  insmod "$module"
done

mount -t devtmpfs dev /dev
mount -t erofs -o ro,nosuid /dev/vda /root
mount --move /dev /root/dev
mount -t proc -o hidepid=2 proc /root/proc
mount -t sysfs sys /root/sys
mount -t cgroup2 -o favordynmods cgroup /root/sys/fs/cgroup

# Add what devtmpfs lacks and programs expect.
mkdir /root/dev/pts /root/dev/shm
mount -t devpts -o max=64 devpts /root/dev/pts
ln -s /proc/self/fd /root/dev/fd
ln -s fd/0 /root/dev/stdin
ln -s fd/1 /root/dev/stdout
ln -s fd/2 /root/dev/stderr
hostname sandbox

# /command holds the agent's environment and command line, a word on each line. It is split at line ends
# only, and no pattern in it is expanded.
IFS='
'
set -f
# shellcheck disable=SC2046
exec /busybox switch_root /root /usr/bin/env -i -C /workspace $(cat /command)

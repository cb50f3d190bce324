#!/busybox sh
# A microVM's first code, in its initramfs: mounts the system and becomes the agent.
set -e
for tool in cat hostname insmod ln mkdir mount; do
  eval "$tool() { /busybox $tool \"\$@\"; }"
done

for module in /modules/*; do insmod "$module"; done
mount -t devtmpfs dev /dev
mount -t erofs -o ro,nosuid /dev/vda /root
mount --move /dev /root/dev
mount -t proc -o hidepid=2 proc /root/proc
mount -t sysfs sys /root/sys
mount -t cgroup2 -o favordynmods cgroup /root/sys/fs/cgroup
mkdir /root/dev/pts /root/dev/shm
mount -t devpts -o max=64 devpts /root/dev/pts
ln -s /proc/self/fd /root/dev/fd
ln -s fd/0 /root/dev/stdin
ln -s fd/1 /root/dev/stdout
ln -s fd/2 /root/dev/stderr
hostname sandbox

# /command holds the agent's environment and command line, a word on each line.
IFS='
'
set -f
# shellcheck disable=SC2046
exec /busybox switch_root /root /usr/bin/env -i -C /workspace $(cat /command)

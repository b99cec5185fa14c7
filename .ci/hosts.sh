# Sourced by with-slurm and with-sge. It starts the script again in namespaces of its own, and gives
# it make_hosts: the hosts login, node1 and node2, each with its own network, host name and
# /etc/hosts, joined by a bridge that has no way out.
#   on HOST CMD...        runs CMD on a host ("on switch ip link set node1 down" pulls a cable)
#   $CLUSTER/HOST.hosts   is that host's /etc/hosts (edit it in place)
# KEEP_LOGS names a folder for the daemons' logs.

if [ "${1:-}" != --inside ]; then
  # The PID namespace is the clean-up: when this script ends, so does everything that it started.
  exec unshare --net --uts --mount --pid --fork --kill-child --mount-proc bash "$0" --inside "$@"
fi
shift

mount -t tmpfs -o mode=755 scratch /run
export CLUSTER=/run/cluster
export PATH=$CLUSTER/bin:$PATH
mkdir -p $CLUSTER/bin
trap '[ -z "${KEEP_LOGS:-}" ] || cp $CLUSTER/*.log "$KEEP_LOGS"' EXIT
sed 's/^hosts:.*/hosts: files/' /etc/nsswitch.conf >$CLUSTER/nsswitch.conf
mount --bind $CLUSTER/nsswitch.conf /etc/nsswitch.conf

tool() { { echo '#!/bin/bash'; cat; } >"$CLUSTER/bin/$1"; chmod +x "$CLUSTER/bin/$1"; }
tool on <<<'exec nsenter -t "$(</run/cluster/$1.host)" --net --uts --mount --wdns="$PWD" "${@:2}"'

wait_for() {
  for _ in $(seq 300); do "$@" >/dev/null 2>&1 && return; sleep 0.2; done
  tail $CLUSTER/*.log >&2
  echo "The cluster did not start: gave up on '$*'." >&2
  exit 1
}

# The hosts see what has been mounted before this, and nothing that is mounted later.
make_hosts() {
  echo 1 >$CLUSTER/switch.host
  ip link add bridge0 type bridge
  ip link set bridge0 up
  local number=0
  for host in login node1 node2; do
    printf '%s\n' '127.0.0.1 localhost' '10.77.0.1 login' '10.77.0.2 node1' '10.77.0.3 node2' \
      >$CLUSTER/$host.hosts
    unshare --net --uts --mount sh -c "hostname $host; mount --bind $CLUSTER/$host.hosts /etc/hosts
      echo \$\$ >$CLUSTER/$host.host; exec sleep infinity" &
    wait_for test -s $CLUSTER/$host.host
    ip link add $host type veth peer name eth0 netns $!
    ip link set $host master bridge0 up
    on $host sh -ec "ip link set lo up; ip addr add 10.77.0.$((++number))/24 dev eth0
      ip link set eth0 up"
  done
}

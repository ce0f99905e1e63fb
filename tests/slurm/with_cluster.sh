#!/bin/bash
# Runs a command beside a real one-node SLURM, and stops the cluster afterwards. Needs root and Debian.
# The cluster lives in mount and network namespaces of its own, with loopback only, so it cannot
# touch a real cluster's configuration and its jobs have no internet.
set -euo pipefail
[ "$(id -u)" = 0 ] || { echo "The SLURM test needs root." >&2; exit 1; }

if [ -z "${INSIDE_NAMESPACES:-}" ]; then
  if ! command -v slurmctld slurmd sbatch munged ip | wc -l | grep -qx 5; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
      slurmctld slurmd slurm-client munge iproute2 >/dev/null
  fi
  INSIDE_NAMESPACES=1 exec unshare --mount --net "$0" "$@"
fi

state=$(mktemp -d)
chmod 755 "$state"
daemons=()
stop() {
  timeout 5 scancel --user root 2>/dev/null || true
  sleep 1
  kill "${daemons[@]}" 2>/dev/null || true
  wait
  umount /etc/slurm
  rm -rf "$state"
}
trap stop EXIT

ip link set lo up
# glibc resolves no IPv4 name while 127.0.0.1 is the only address.
ip address add 127.0.0.2/8 dev lo
# The executor plugin drops SLURM_CONF, so the file must be at SLURM's default place.
mkdir -p /etc/slurm "$state"/{etc,spool,state}
mount --bind "$state/etc" /etc/slurm
host=$(hostname -s)
echo "CgroupPlugin=cgroup/v1" > /etc/slurm/cgroup.conf
cat > /etc/slurm/slurm.conf <<CONF
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$state/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
ReturnToService=2
MinJobAge=600
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
StateSaveLocation=$state/state
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
NodeName=$host NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=debug Nodes=ALL Default=YES MaxTime=INFINITE State=UP
CONF

(umask 077 && head -c 128 /dev/urandom > "$state/munge.key")
munged --foreground --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
  --pid-file "$state/munge.pid" --seed-file "$state/munge.seed" 2> "$state/munge.log" &
daemons+=($!)
sleep 1
slurmctld -D > "$state/slurmctld.log" 2>&1 &
daemons+=($!)
slurmd -D > "$state/slurmd.log" 2>&1 &
daemons+=($!)
for _ in $(seq 30); do
  kill -0 "${daemons[1]}" && kill -0 "${daemons[2]}" || break
  [ "$(timeout 3 sinfo --noheader --format %t 2>/dev/null)" = idle ] && { "$@"; exit; }
  sleep 1
done
tail "$state"/*.log >&2
echo "SLURM did not start." >&2
exit 1

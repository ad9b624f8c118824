"""A real Slurm of one node or two, on the loopback interface, with all its files in one folder."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "unshare")
# The node claims more than it has, so that its jobs can run side by side on a small machine.
CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={port}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd-%n.log
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=3000
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
SlurmdParameters=config_overrides
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
{nodes}
PartitionName=main Nodes=ALL Default=YES PriorityTier=1
PartitionName=graceful Nodes=ALL PriorityTier=1 GraceTime=60
PartitionName=urgent Nodes=ALL PriorityTier=2 PreemptMode=OFF
"""
NODE = "NodeName={} NodeHostname=localhost NodeAddr=127.0.0.1 Port={} CPUs=2 RealMemory=8000"


def why_not():
    """What is missing for `daemons`, or None."""
    if missing := [program for program in PROGRAMS if not shutil.which(program)]:
        return f"needs {missing[0]}, from Debian's slurmctld, slurmd, slurm-client and munge"
    if os.geteuid() or subprocess.run(["unshare", "--uts", "true"]).returncode:
        return "the test's Slurm must run as root, with a host name of its own"
    return None


def call(*words):
    return subprocess.run(words, capture_output=True, text=True, timeout=60).stdout.strip()


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.3)
    return found


@contextmanager
def daemons(patch, nodes=("first",)):
    """Start the daemons, and point Slurm's commands at them through `patch`, a MonkeyPatch."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))

        def start(*words):
            # Slurm listens on the address of the host's name, so the daemons get 'localhost'.
            named = ["unshare", "--uts", "sh", "-c", 'hostname localhost && exec "$@"', "sh"]
            log = stack.enter_context((folder / f"{words[0]}.out").open("a"))
            daemon = stack.enter_context(subprocess.Popen([*named, *words], stdout=log, stderr=log))
            stack.callback(daemon.terminate)

        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        port, *ports = _ports(1 + len(nodes))
        lines = "\n".join(map(NODE.format, nodes, ports))
        text = CONFIGURATION.format(folder=folder, port=port, nodes=lines)
        (folder / "slurm.conf").write_text(text)
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_for((folder / "munge.socket").exists, 30)
        start("slurmctld", "-D")
        for node in nodes:
            start("slurmd", "-D", "-N", node)
        wait_for(lambda: call("sinfo", "-h", "-p", "main", "-o", "%T") == "idle", 60)
        try:
            yield folder
        finally:
            call("scancel", "--user=root")
            wait_for(lambda: not call("squeue", "-h"), 90)


def _ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in held]

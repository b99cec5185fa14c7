"""sbatch, squeue and scancel for tests without root, which fail as a test's script says.

Arguments: the folder of its state, the command's name, and the command's own. `NAME.script` holds
a JSON list of what the next calls do; the last stays if it has `always`. Each may have `out`,
`err`, `status`, `hang`, and `works` for a failing call that does its work all the same. Jobs really
run if the file `run` exists, and else stay pending.
"""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

folder, command, arguments = Path(sys.argv[1]), sys.argv[2], sys.argv[3:]
cluster = next((a.partition("=")[2] for a in arguments if a.startswith("--clusters")), None)


def save(file, data):
    (draft := folder / f"draft-{os.getpid()}").write_text(json.dumps(data))
    draft.replace(file)


def jobs():
    for file in sorted(folder.glob("*.job")):
        with suppress(FileNotFoundError):
            if (job := json.loads(file.read_text()))["cluster"] == cluster:
                yield file, job


def sbatch():
    number = 101 + len(list(folder.glob("*.sh")))
    (script := folder / f"{number}.sh").write_text(text := Path(arguments[-1]).read_text())
    where = re.search(r"--clusters=(\w+)", text)
    job = {"name": re.search(r"-J (\S+)", text)[1], "cluster": where and where[1]}
    job |= {"state": "PENDING", "reason": "Priority", "in": "a"}
    if (folder / "run").exists():
        quiet = dict.fromkeys(["stdout", "stderr"], subprocess.DEVNULL)
        environment = os.environ | {"SLURM_JOB_ID": str(number)}
        pid = subprocess.Popen(
            ["bash", script], start_new_session=True, env=environment, **quiet
        ).pid
        job |= {"state": "RUNNING", "reason": "None", "pid": pid}
    save(folder / f"{number}.job", job)
    return f"Submitted batch job {number}" + (f" on cluster {where[1]}" if where else "")


def squeue():
    return "\n".join(
        f"{f.stem}|{job['state']}|{job['reason']}|{job['in']}|{job['name']}" for f, job in jobs()
    )


def scancel():
    for file, job in jobs():
        if file.stem in arguments:
            file.unlink()
            with suppress(KeyError, ProcessLookupError):
                os.killpg(job["pid"], signal.SIGKILL)
    return ""


with (folder / "calls").open("a") as log:
    log.write(json.dumps([time.time(), command, *arguments]) + "\n")
script_file = folder / f"{command}.script"
steps = json.loads(script_file.read_text()) if script_file.exists() else []
step = steps[0] if steps else {}
if steps and not step.get("always"):
    save(script_file, steps[1:])
fails = step.get("status") or step.get("hang")
answer = globals()[command]() if step.get("works", not fails) else ""
sys.stdout.write(step.get("out", "") + ("" if fails else f"{answer}\n"))
sys.stderr.write(step.get("err", ""))
time.sleep(step.get("hang", 0))
sys.exit(step.get("status", 0))

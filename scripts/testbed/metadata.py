"""A stand-in for a cloud's metadata service, on a host's own loopback, and its spot watcher.

Files in the host's home steer it: `warning` gives the spot warning, and `broken` holds a status
and a body for every answer. It notes each request in `requests`.
"""

import json
import re
import shutil
import sys
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.host import Host

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
ADDRESS = ("127.0.0.1", 8169)
NOTICE_S = 120
TOKEN = "session"


def watch_for_warning(host: "Host", cloud: str, head: str, **environment: str) -> None:
    """Run the cluster file's own command for a spot worker, with the stand-in as its service."""
    import yaml

    if not (bundle := host.home / "rayshard-cluster/bundle").exists():
        shutil.copytree(DEPLOY / "node", bundle)
        (bundle / "settings.sh").write_text("LABELS=")
        server = host.popen("python", __file__, cloud)
        assert server.stdout and server.stdout.readline() == "listening\n"
    (command,) = yaml.safe_load((DEPLOY / cloud / "cluster.yaml").read_text())[
        "spot_worker_commands"
    ]
    stand_in = ":".join(map(str, ADDRESS))
    command, replaced = re.subn(rf"(?<=spot_watcher.py {cloud} )\S+", stand_in, command)
    assert replaced == 1, "the command would keep the cloud's real address"
    host.run("bash", "-c", command, env={"RAY_HEAD_IP": head, **environment})


class Service(BaseHTTPRequestHandler):
    def aws(self, warning: Path) -> tuple[int, str]:
        if (self.command, self.path) == ("PUT", "/latest/api/token"):
            return (
                (200, TOKEN) if self.headers["X-aws-ec2-metadata-token-ttl-seconds"] else (400, "")
            )
        if self.headers["X-aws-ec2-metadata-token"] != TOKEN:
            return 401, ""
        if self.path != "/latest/meta-data/spot/instance-action" or not warning.exists():
            return 404, ""
        end = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(warning.stat().st_mtime + NOTICE_S))
        return 200, json.dumps({"action": "terminate", "time": end})

    def gcp(self, warning: Path) -> tuple[int, str]:
        if self.headers["Metadata-Flavor"] != "Google":
            return 403, ""
        if self.path != "/computeMetadata/v1/instance/preempted":
            return 404, ""
        return 200, "TRUE" if warning.exists() else "FALSE"

    def do_GET(self) -> None:
        status, body = getattr(self, sys.argv[1])(Path("warning"))
        if Path("broken").exists():
            status, body = json.loads(Path("broken").read_text())
        self.send_response(status)
        self.end_headers()
        self.wfile.write(body.encode())

    do_PUT = do_GET

    def log_request(self, code: Any = "-", size: Any = "-") -> None:
        with open("requests", "a") as log:
            print(self.command, code, file=log)


if __name__ == "__main__":
    server = HTTPServer(ADDRESS, Service)
    print("listening", flush=True)
    server.serve_forever()

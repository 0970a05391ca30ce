"""What each provider needs before `ray up` and after `ray down`.

`check` fails on wrong settings before anything is made. `create` returns the values for the
provider's cluster.yaml. `create` and `delete` can be repeated.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, ClassVar

from launcher import DEPLOY, Launcher, call

from rayshard.errors import InputError, RunError

CANONICAL_ACCOUNT = "099720109477"
UBUNTU_IMAGES = "ubuntu/images/hvm-ssd-gp3/ubuntu-noble-24.04-amd64-server-*"


def _require(module: str, packages: str) -> None:
    if not find_spec(module):
        raise InputError(f"Ray's launcher needs more for this cloud: pip install {packages}")


@dataclass
class Aws:
    kind: ClassVar[str] = "aws"
    zone: str
    ssh_from: str

    def check(self) -> None:
        _require("boto3", "boto3")
        with self._clients() as (ec2, _):
            zones = [z["ZoneName"] for z in ec2.describe_availability_zones()["AvailabilityZones"]]
        if self.zone not in zones:
            raise InputError(f"There is no zone {self.zone}. Choose from {', '.join(zones)}.")

    def create(self, launcher: Launcher) -> dict[str, Any]:
        with self._clients() as (ec2, stacks):
            vpcs = ec2.describe_vpcs(Filters=[_filter("is-default", "true")])["Vpcs"]
            if not vpcs:
                raise RunError("The region has no default VPC. Run `aws ec2 create-default-vpc`.")
            images = ec2.describe_images(
                Owners=[CANONICAL_ACCOUNT], Filters=[_filter("name", UBUNTU_IMAGES)]
            )["Images"]
            if not images:
                raise RunError("The region has no Ubuntu 24.04 image. Choose another --zone.")
            parameters = {
                "ClusterName": launcher.name,
                "Vpc": vpcs[0]["VpcId"],
                "SshFrom": self.ssh_from,
            }
            outputs = _deploy_stack(stacks, _stack_name(launcher), parameters)
            public_key = launcher.public_key().encode()
            ec2.delete_key_pair(KeyName=_stack_name(launcher))
            ec2.import_key_pair(KeyName=_stack_name(launcher), PublicKeyMaterial=public_key)
        return {
            "region": self.zone[:-1],
            "zone": self.zone,
            "image": max(images, key=lambda image: image["CreationDate"])["ImageId"],
            "key_name": _stack_name(launcher),
            "security_group": outputs["SecurityGroup"],
            "head_profile": outputs["HeadProfile"],
        }

    def delete(self, launcher: Launcher) -> None:
        with self._clients() as (ec2, stacks):
            # This also catches a worker that the head launched during `ray down`.
            own = [_filter("key-name", _stack_name(launcher))]
            groups = ec2.describe_instances(Filters=own)["Reservations"]
            left = [
                instance["InstanceId"]
                for group in groups
                for instance in group["Instances"]
                if instance["State"]["Name"] != "terminated"
            ]
            if left:
                ec2.terminate_instances(InstanceIds=left)
                ec2.get_waiter("instance_terminated").wait(InstanceIds=left)
            ec2.delete_key_pair(KeyName=_stack_name(launcher))
            stacks.delete_stack(StackName=_stack_name(launcher))
            _wait(stacks, "delete", _stack_name(launcher))

    @contextmanager
    def _clients(self) -> Iterator[tuple[Any, Any]]:
        import boto3
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            session = boto3.Session(region_name=self.zone[:-1])
            yield session.client("ec2"), session.client("cloudformation")
        except (BotoCoreError, ClientError) as error:
            raise RunError(f"AWS: {error}") from error


def _filter(name: str, value: str) -> dict[str, Any]:
    return {"Name": name, "Values": [value]}


def _stack_name(launcher: Launcher) -> str:
    return f"rayshard-{launcher.name}"


def _wait(stacks: Any, action: str, name: str) -> None:
    waiter = stacks.get_waiter(f"stack_{action}_complete")
    waiter.wait(StackName=name, WaiterConfig={"Delay": 5, "MaxAttempts": 240})


def _deploy_stack(stacks: Any, name: str, parameters: dict[str, str]) -> dict[str, str]:
    request = {
        "StackName": name,
        "TemplateBody": (DEPLOY / "aws" / "stack.yaml").read_text(),
        "Parameters": [{"ParameterKey": k, "ParameterValue": v} for k, v in parameters.items()],
        "Capabilities": ["CAPABILITY_IAM"],
    }
    try:
        stacks.create_stack(**request)
        _wait(stacks, "create", name)
    except stacks.exceptions.AlreadyExistsException:
        try:
            stacks.update_stack(**request)
            _wait(stacks, "update", name)
        except stacks.exceptions.ClientError as error:
            if "No updates are to be performed" not in str(error):
                raise
    outputs = stacks.describe_stacks(StackName=name)["Stacks"][0]["Outputs"]
    return {output["OutputKey"]: output["OutputValue"] for output in outputs}


@dataclass
class Gcp:
    kind: ClassVar[str] = "gcp"
    project: str
    zone: str
    ssh_from: str

    def check(self) -> None:
        _require("googleapiclient", "google-api-python-client cryptography")
        describe = ["compute", "zones", "describe", self.zone, f"--project={self.project}"]
        call("gcloud", *describe, "--format=none", what="Looking up the zone")

    def create(self, launcher: Launcher) -> dict[str, Any]:
        self._resources("create", launcher)
        return {
            "project": self.project,
            "region": self.zone.rpartition("-")[0],
            "zone": self.zone,
            "public_key": launcher.public_key(),
        }

    def delete(self, launcher: Launcher) -> None:
        self._resources("delete", launcher)

    def _resources(self, action: str, launcher: Launcher) -> None:
        arguments = [action, launcher.name, self.project, self.zone, self.ssh_from]
        call("bash", DEPLOY / "gcp" / "resources.sh", *arguments, what="gcloud")


@dataclass
class Ssh:
    kind: ClassVar[str] = "ssh"
    head: str
    head_ssh: str
    workers: list[str]
    user: str
    key: str

    def check(self) -> None:
        # Ray would retry a wrong user or key for a quarter of an hour.
        self._on_head("true", what=f"Logging in to {self.user}@{self.head_ssh}")

    def create(self, launcher: Launcher) -> dict[str, Any]:
        return vars(self)

    def delete(self, launcher: Launcher) -> None:
        if launcher.file.exists():
            workers = [f"{self.user}@{worker}" for worker in self.workers]
            script = (DEPLOY / "node" / "remove.sh").read_bytes()
            self._on_head("bash", "-s", *workers, what="Cleaning the machines", input=script)

    def _on_head(self, *command: str, what: str, input: bytes = b"") -> None:
        # As in Ray's launcher, host keys are not checked.
        settings = "BatchMode=yes IdentitiesOnly=yes ConnectTimeout=15 LogLevel=ERROR"
        settings += " StrictHostKeyChecking=no UserKnownHostsFile=/dev/null"
        options = ["-i", self.key, "-l", self.user, *(f"-o{item}" for item in settings.split())]
        call("ssh", *options, self.head_ssh, *command, what=what, input=input)


Provider = Aws | Gcp | Ssh
PROVIDERS: dict[str, type[Provider]] = {"aws": Aws, "gcp": Gcp, "ssh": Ssh}

"""What each provider needs before `ray up` and after `ray down`.

`check` fails on wrong settings before anything is made. `create` returns the values for the
provider's cluster.yaml; under "for_workers" is what its workers need to read the bucket. `create`
and `delete` can be repeated. A cloud's `allow_spot` returns what makes a machine a spot one.
"""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from subprocess import PIPE
from typing import Any, ClassVar

import yaml
from aws_stack import Stack
from launcher import DEPLOY, Launcher, call, template

from rayshard.errors import InputError, RunError

CANONICAL_ACCOUNT = "099720109477"
SPOT_SERVICE = "spot.amazonaws.com"
UBUNTU_IMAGES = "ubuntu/images/hvm-ssd-gp3/ubuntu-noble-24.04-amd64-server-*"
GOOGLE_SCOPES = "https://www.googleapis.com/auth"


def _require(module: str, packages: str) -> None:
    if not find_spec(module):
        raise InputError(f"Ray's launcher needs more for this cloud: pip install {packages}")


@dataclass
class Aws:
    kind: ClassVar[str] = "aws"
    bucket_extra: ClassVar[str] = "s3"
    zone: str
    ssh_from: str
    bucket: str = ""

    def check(self) -> None:
        _require("boto3", "boto3")
        with self._clients("ec2") as (ec2,):
            zones = [z["ZoneName"] for z in ec2.describe_availability_zones()["AvailabilityZones"]]
            if self.zone not in zones:
                raise InputError(f"There is no zone {self.zone}. Choose from {', '.join(zones)}.")
            kinds = template(self.kind)["available_node_types"].values()
            wanted = {kind["node_config"]["InstanceType"] for kind in kinds}
            offers = ec2.describe_instance_type_offerings(
                LocationType="availability-zone",
                Filters=[_filter("location", self.zone), _filter("instance-type", *wanted)],
            )["InstanceTypeOfferings"]
        if missing := wanted - {offer["InstanceType"] for offer in offers}:
            raise InputError(
                f"{self.zone} has no {' or '.join(sorted(missing))}. "
                "Choose another --zone, or other types in deploy/aws/cluster.yaml."
            )
        if self.bucket:
            self._check_bucket()

    def _check_bucket(self) -> None:
        with self._clients("s3") as (s3,):
            try:
                s3.head_bucket(Bucket=self.bucket)
            except s3.exceptions.ClientError as error:
                # A refusal proves nothing: the machines read with their own role.
                if error.response["ResponseMetadata"]["HTTPStatusCode"] == 404:
                    raise InputError(
                        f"There is no bucket {self.bucket}. Check --bucket, or make it first."
                    ) from None

    def allow_spot(self) -> dict[str, Any]:
        # EC2 needs this role once in each account, and the head has no right to make it.
        with self._clients("iam") as (iam,):
            if not iam.list_roles(PathPrefix=f"/aws-service-role/{SPOT_SERVICE}/")["Roles"]:
                iam.create_service_linked_role(AWSServiceName=SPOT_SERVICE)
        # By default the request is for one time, and a reclaimed instance is terminated.
        return {"InstanceMarketOptions": {"MarketType": "spot"}}

    def create(self, launcher: Launcher) -> dict[str, Any]:
        with self._clients("ec2", "cloudformation") as (ec2, stacks):
            vpcs = ec2.describe_vpcs(Filters=[_filter("is-default", "true")])["Vpcs"]
            if not vpcs:
                raise RunError("The region has no default VPC. Run `aws ec2 create-default-vpc`.")
            image = _image_in_use(launcher) or _newest_image(ec2)
            parameters = {
                "ClusterName": launcher.name,
                "Vpc": vpcs[0]["VpcId"],
                "SshFrom": self.ssh_from,
                "Bucket": self.bucket,
            }
            outputs = Stack(stacks, _stack_name(launcher)).deploy(parameters)
            public_key = launcher.public_key().encode()
            ec2.delete_key_pair(KeyName=_stack_name(launcher))
            ec2.import_key_pair(KeyName=_stack_name(launcher), PublicKeyMaterial=public_key)
        return {
            "region": self.zone[:-1],
            "zone": self.zone,
            "image": image,
            "key_name": _stack_name(launcher),
            "security_group": outputs["SecurityGroup"],
            "head_profile": outputs["HeadProfile"],
            "for_workers": (
                {"IamInstanceProfile": {"Name": outputs["WorkerProfile"]}} if self.bucket else {}
            ),
        }

    def delete(self, launcher: Launcher) -> None:
        with self._clients("ec2", "cloudformation") as (ec2, stacks):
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
            Stack(stacks, _stack_name(launcher)).delete()

    @contextmanager
    def _clients(self, *services: str) -> Iterator[list[Any]]:
        import boto3
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            session = boto3.Session(region_name=self.zone[:-1])
            yield [session.client(service) for service in services]
        except (BotoCoreError, ClientError) as error:
            raise RunError(f"AWS: {error}") from error


def _filter(name: str, *values: str) -> dict[str, Any]:
    return {"Name": name, "Values": list(values)}


def _image_in_use(launcher: Launcher) -> str | None:
    """Ray would terminate a running head whose image differs from the file's."""
    if not launcher.file.exists():
        return None
    config = yaml.safe_load(launcher.file.read_text())
    return config["available_node_types"][config["head_node_type"]]["node_config"]["ImageId"]


def _newest_image(ec2: Any) -> str:
    images = ec2.describe_images(
        Owners=[CANONICAL_ACCOUNT], Filters=[_filter("name", UBUNTU_IMAGES)]
    )["Images"]
    if not images:
        raise RunError("The region has no Ubuntu 24.04 image. Choose another --zone.")
    return max(images, key=lambda image: image["CreationDate"])["ImageId"]


def _stack_name(launcher: Launcher) -> str:
    return f"rayshard-{launcher.name}"


@dataclass
class Gcp:
    kind: ClassVar[str] = "gcp"
    bucket_extra: ClassVar[str] = "gcs"
    project: str
    zone: str
    ssh_from: str
    bucket: str = ""

    def check(self) -> None:
        _require("googleapiclient", "google-api-python-client cryptography")
        describe = ["compute", "zones", "describe", self.zone, f"--project={self.project}"]
        call("gcloud", *describe, "--format=none", what="Looking up the zone")
        if self.bucket:
            describe = ["storage", "buckets", "describe", f"gs://{self.bucket}"]
            call("gcloud", *describe, "--format=none", what="Looking up the bucket")

    def allow_spot(self) -> dict[str, Any]:
        scheduling = {
            "provisioningModel": "SPOT",
            # Ray does not see a stopped VM, whose disk would go on costing money.
            "instanceTerminationAction": "DELETE",
            "onHostMaintenance": "TERMINATE",
            "automaticRestart": False,
            # By default the shutdown begins with the warning. node/spot_watcher.py counts on this.
            "preemptionNoticeDuration": {"seconds": "120"},
        }
        return {"scheduling": scheduling}

    def create(self, launcher: Launcher) -> dict[str, Any]:
        self._resources("create", launcher)
        reading = [f"{GOOGLE_SCOPES}/devstorage.read_only"] if self.bucket else []
        reader = f"{launcher.name}-reader@{self.project}.iam.gserviceaccount.com"
        accounts = [{"email": reader, "scopes": reading}] if self.bucket else []
        return {
            "project": self.project,
            "region": self.zone.rpartition("-")[0],
            "zone": self.zone,
            "public_key": launcher.public_key(),
            "head_scopes": [f"{GOOGLE_SCOPES}/compute", *reading],
            "for_workers": {"serviceAccounts": accounts},
        }

    def delete(self, launcher: Launcher) -> None:
        self._resources("delete", launcher)

    def _resources(self, action: str, launcher: Launcher) -> None:
        arguments = [action, launcher.name, self.project, self.zone, self.ssh_from, self.bucket]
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

    def python_version(self, python: str) -> str:
        ask = shlex.join([python, "-c", "import platform; print(platform.python_version())"])
        # A login script may print first.
        return self._on_head(ask, what=f"Running {python} on the head", stdout=PIPE).split()[-1]

    def create(self, launcher: Launcher) -> dict[str, Any]:
        return vars(self)

    def delete(self, launcher: Launcher) -> None:
        if launcher.file.exists():
            workers = [f"{self.user}@{worker}" for worker in self.workers]
            script = (DEPLOY / "node" / "remove.sh").read_text()
            self._on_head("bash", "-s", *workers, what="Cleaning the machines", input=script)

    def _on_head(self, *command: str, what: str, input: str = "", **streams: Any) -> str:
        # As in Ray's launcher, host keys are not checked.
        settings = "BatchMode=yes IdentitiesOnly=yes ConnectTimeout=15 LogLevel=ERROR"
        settings += " StrictHostKeyChecking=no UserKnownHostsFile=/dev/null"
        options = ["-i", self.key, "-l", self.user, *(f"-o{item}" for item in settings.split())]
        return call("ssh", *options, self.head_ssh, *command, what=what, input=input, **streams)


Provider = Aws | Gcp | Ssh
PROVIDERS: dict[str, type[Provider]] = {"aws": Aws, "gcp": Gcp, "ssh": Ssh}

"""Make the EC2 calls of `ray up` and of the head's autoscaler, without their SSH steps.

Run by test_aws.py. Prints what AWS then holds, as JSON. With no cluster file, only prints.
"""

import json
import sys

import boto3

ec2, iam = boto3.client("ec2"), boto3.client("iam")
head_calls = []


def launch(path):
    import yaml
    from ray.autoscaler._private.commands import _bootstrap_config
    from ray.autoscaler._private.providers import _get_node_provider

    with open(path) as file:
        config = _bootstrap_config(yaml.safe_load(file), no_config_cache=True)
    kinds = config["available_node_types"]
    provider = _get_node_provider(config["provider"], config["cluster_name"])
    provider.create_node(kinds.pop("head")["node_config"], {"ray-node-type": "head"}, 1)

    def record(model, params, **_):
        head_calls.append([model.name, dict(params)])

    for resource in (provider.ec2, provider.ec2_fail_fast):
        resource.meta.client.meta.events.register("provide-client-params.ec2", record)
    worker = {"ray-node-type": "worker"}
    for kind in kinds.values():
        for _ in range(kind["min_workers"]):
            provider.create_node(kind["node_config"], worker, 1)
    spare = list(provider.create_node(kinds["compute"]["node_config"], worker, 1))
    provider.non_terminated_nodes({})
    provider.set_node_tags(spare[0], {"ray-node-status": "update-failed"})
    provider.terminate_nodes(spare)


if sys.argv[1:]:
    launch(sys.argv[1])
roles = [role["RoleName"] for role in iam.list_roles()["Roles"]]
state = {
    "head_calls": head_calls,
    "instances": [i for r in ec2.describe_instances()["Reservations"] for i in r["Instances"]],
    "groups": [
        g for g in ec2.describe_security_groups()["SecurityGroups"] if g["GroupName"] != "default"
    ],
    "keys": ec2.describe_key_pairs()["KeyPairs"],
    "roles": [
        {
            "attached": iam.list_attached_role_policies(RoleName=role)["AttachedPolicies"],
            "inline": [
                iam.get_role_policy(RoleName=role, PolicyName=name)["PolicyDocument"]
                for name in iam.list_role_policies(RoleName=role)["PolicyNames"]
            ],
        }
        for role in roles
    ],
}
print(json.dumps(state, default=str))

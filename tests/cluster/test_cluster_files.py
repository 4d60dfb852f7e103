"""The cluster files against Ray's schema and a mock of AWS."""

import logging
import re

import boto3
import pytest
import yaml
from moto import mock_aws
from ray.autoscaler._private.aws import config as aws_config
from ray.autoscaler._private.aws.node_provider import AWSNodeProvider
from ray.autoscaler._private.util import prepare_config, validate_config

from fbr_core import InputError
from study.execution.cluster import allocate, possible_nodes
from study.execution.environment import ROOT

AWS = (ROOT / "ray_cluster.yaml").read_text()


@pytest.mark.parametrize("name", ["ray_cluster.yaml", "ray_cluster_local.yaml"])
def test_the_files_pass_rays_schema_and_install_the_tested_versions(name):
    config = prepare_config(yaml.safe_load((ROOT / name).read_text()))
    validate_config(config)
    for role in ("head", "worker"):
        (install,) = [command for command in config[f"{role}_setup_commands"] if "pip install" in command]
        assert "--constraint ~/fbr-dgm/constraints.txt" in install
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1]


def test_the_image_has_the_tested_ray():
    version = re.search(r"^ray==(.+)$", (ROOT / "constraints.txt").read_text(), re.MULTILINE)[1]
    assert yaml.safe_load(AWS)["docker"]["image"].startswith(f"rayproject/ray:{version}-")


def test_a_study_waits_for_gpu_workers_that_can_start(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("study"), "propagate", True)
    caplog.set_level(logging.INFO, "study")
    head, possible = [{"CPU": 4}], possible_nodes(yaml.safe_load(AWS))
    assert allocate(head, possible, None) == (1, 8)
    assert "Waiting for the autoscaler to start GPU workers" in caplog.text
    assert allocate(head, possible, 0.25) == (0.25, 32)
    assert allocate([{"CPU": 16, "GPU": 2}], [], 0.4) == (0.4, 4)
    assert allocate(head, [], None) == (0, 4)
    with pytest.raises(InputError, match="can start"):
        allocate(head, [{"CPU": 4}], 1)


@pytest.mark.slow
def test_the_aws_file_boots_its_nodes_against_moto(tmp_path, monkeypatch):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "testing")
    monkeypatch.setenv("HOME", str(tmp_path))
    with mock_aws():
        ec2, iam = boto3.client("ec2", "us-west-2"), boto3.client("iam", "us-west-2")
        vpc = ec2.describe_vpcs()["Vpcs"][0]["VpcId"]
        group = ec2.create_security_group(GroupName="fbr-dgm", Description="fbr-dgm", VpcId=vpc)["GroupId"]
        iam.create_instance_profile(InstanceProfileName="fbr-dgm-head")
        values = {
            "AMI": ec2.describe_images()["Images"][0]["ImageId"],
            "SECURITY_GROUP": group,
            "INSTANCE_PROFILE": "fbr-dgm-head",
        }
        config = prepare_config(yaml.safe_load(re.sub(r"FILL_IN_(\w+)", lambda match: values[match[1]], AWS)))
        config = aws_config.bootstrap_aws(config)
        provider, kinds = AWSNodeProvider(config["provider"], config["cluster_name"]), config["available_node_types"]
        for name, kind in kinds.items():
            provider.create_node(kind["node_config"], {"ray-user-node-type": name}, 1)
        head, worker = (reservation["Instances"][0] for reservation in ec2.describe_instances()["Reservations"])

        assert worker["InstanceLifecycle"] == "spot" and "InstanceLifecycle" not in head
        assert head["IamInstanceProfile"]["Arn"].endswith("/fbr-dgm-head") and "IamInstanceProfile" not in worker
        assert not iam.list_roles()["Roles"]
        assert all([one["GroupId"] for one in node["SecurityGroups"]] == [group] for node in (head, worker))
        assert "0.0.0.0/0" not in str(
            [one["IpPermissions"] for one in ec2.describe_security_groups()["SecurityGroups"]]
        )
        for node, kind in zip((head, worker), kinds.values(), strict=True):
            (machine,) = ec2.describe_instance_types(InstanceTypes=[node["InstanceType"]])["InstanceTypes"]
            gpus = sum(gpu["Count"] for gpu in machine.get("GpuInfo", {}).get("Gpus", []))
            assert (machine["VCpuInfo"]["DefaultVCpus"], gpus) == (
                kind["resources"]["CPU"],
                kind["resources"].get("GPU", 0),
            )
        assert kinds["gpu_worker"]["min_workers"] == 0
        provider.terminate_node(head["InstanceId"])
        assert ec2.describe_instances()["Reservations"][0]["Instances"][0]["State"]["Name"] == "terminated"

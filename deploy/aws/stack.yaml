# What cluster.yaml needs besides instances and a key. Teardown deletes the whole stack.
AWSTemplateFormatVersion: "2010-09-09"
Description: Firewall and roles of a rayshard cluster

Parameters:
  ClusterName: { Type: String }
  Vpc: { Type: String }
  SshFrom: { Type: String }
  Bucket: { Type: String, Default: "" }

Conditions:
  HasBucket: { "Fn::Not": [{ "Fn::Equals": [{ Ref: Bucket }, ""] }] }

Resources:
  Firewall:
    Type: AWS::EC2::SecurityGroup
    Properties:
      GroupDescription: SSH from the owner and TCP between the nodes
      VpcId: { Ref: Vpc }
      SecurityGroupIngress:
        - { IpProtocol: tcp, FromPort: 22, ToPort: 22, CidrIp: { Ref: SshFrom } }

  # Ray and rayshard's channel both listen on ephemeral ports.
  BetweenNodes:
    Type: AWS::EC2::SecurityGroupIngress
    Properties:
      GroupId: { Ref: Firewall }
      SourceSecurityGroupId: { Ref: Firewall }
      IpProtocol: tcp
      FromPort: 1
      ToPort: 65535

  # The head starts, tags and terminates this cluster's workers.
  HeadRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - { Effect: Allow, Principal: { Service: ec2.amazonaws.com }, Action: ["sts:AssumeRole"] }
      Policies:
        - PolicyName: own-workers
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ["ec2:DescribeInstances"]
                Resource: ["*"]
              - Effect: Allow
                Action: ["ec2:RunInstances"]
                Resource:
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:*:security-group/${Firewall}
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:*:key-pair/${AWS::StackName}
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:*:subnet/*
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:*:network-interface/*
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:*:volume/*
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:*:spot-instances-request/*
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}::image/*
              - Effect: Allow
                Action: ["ec2:RunInstances"]
                Resource:
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:*:instance/*
                Condition:
                  StringEquals: { "aws:RequestTag/ray-cluster-name": { Ref: ClusterName } }
              - Effect: Allow
                Action: ["ec2:CreateTags"]
                Resource:
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:*:instance/*
                Condition:
                  StringEquals: { "ec2:CreateAction": RunInstances }
              - Effect: Allow
                Action: ["ec2:CreateTags", "ec2:TerminateInstances"]
                Resource:
                  - Fn::Sub: arn:${AWS::Partition}:ec2:${AWS::Region}:*:instance/*
                Condition:
                  StringEquals: { "aws:ResourceTag/ray-cluster-name": { Ref: ClusterName } }

  HeadProfile:
    Type: AWS::IAM::InstanceProfile
    Properties:
      Roles: [{ Ref: HeadRole }]

  WorkerRole:
    Type: AWS::IAM::Role
    Condition: HasBucket
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - { Effect: Allow, Principal: { Service: ec2.amazonaws.com }, Action: ["sts:AssumeRole"] }

  WorkerProfile:
    Type: AWS::IAM::InstanceProfile
    Condition: HasBucket
    Properties:
      Roles: [{ Ref: WorkerRole }]

  # Listing finds the parts of a Zarr or Parquet folder, and tells a missing object from a refused one.
  ReadBucket:
    Type: AWS::IAM::Policy
    Condition: HasBucket
    Properties:
      PolicyName: read-bucket
      Roles: [{ Ref: HeadRole }, { Ref: WorkerRole }]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: ["s3:ListBucket"]
            Resource:
              - Fn::Sub: arn:${AWS::Partition}:s3:::${Bucket}
          - Effect: Allow
            Action: ["s3:GetObject"]
            Resource:
              - Fn::Sub: arn:${AWS::Partition}:s3:::${Bucket}/*

  # The head can give its workers this role and no other.
  PassWorkerRole:
    Type: AWS::IAM::Policy
    Condition: HasBucket
    Properties:
      PolicyName: pass-worker-role
      Roles: [{ Ref: HeadRole }]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: ["iam:PassRole"]
            Resource:
              - Fn::GetAtt: [WorkerRole, Arn]
            Condition:
              StringEquals: { "iam:PassedToService": ec2.amazonaws.com }

Outputs:
  SecurityGroup: { Value: { Ref: Firewall } }
  HeadProfile: { Value: { Ref: HeadProfile } }
  WorkerProfile: { Condition: HasBucket, Value: { Ref: WorkerProfile } }

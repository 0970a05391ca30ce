# What cluster.yaml needs besides instances and a key. Teardown deletes the whole stack.
AWSTemplateFormatVersion: "2010-09-09"
Description: Firewall and head role of a rayshard cluster

Parameters:
  ClusterName: { Type: String }
  Vpc: { Type: String }
  SshFrom: { Type: String }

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

  # The head starts, tags and terminates this cluster's workers. It can pass no role to them.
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

Outputs:
  SecurityGroup: { Value: { Ref: Firewall } }
  HeadProfile: { Value: { Ref: HeadProfile } }

apiVersion: v2
name: proofline
description: Proofline's workers, on a Kafka cluster and an S3 bucket that you provide
version: 0.1.0
appVersion: 0.1.0

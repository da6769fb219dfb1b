apiVersion: v2
name: lifecube
description: A Dask cluster that values a life or pension book, once or every night
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.29.0-0"

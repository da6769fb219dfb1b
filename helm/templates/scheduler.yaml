{{- if not .Values.scheduler.address }}
{{- $role := dict "root" . "role" "scheduler" }}
{{- $scheduler := .Values.scheduler }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "lifecube.name" . }}-scheduler
  labels: {{- include "lifecube.labels" . | nindent 4 }}
spec:
  replicas: 1
  strategy:
    type: Recreate  # two schedulers would split the workers between them
  selector:
    matchLabels:
      {{- include "lifecube.selector" . | nindent 6 }}
      app.kubernetes.io/component: scheduler
  template:
    metadata: {{- include "lifecube.podMetadata" $role | nindent 6 }}
    spec:
      {{- include "lifecube.pod" $role | nindent 6 }}
      containers:
        - {{ include "lifecube.container" $role | indent 10 | trim }}
          command: [dask, scheduler]
          args:
            - --protocol={{ include "lifecube.protocol" . }}
            - --host={{ .Values.listenAddress }}
            - --port={{ int $scheduler.port }}
            - --dashboard-address={{ .Values.listenAddress }}:{{ int $scheduler.dashboardPort }}
          ports:
            - {name: dask, containerPort: {{ int $scheduler.port }}}
            - {name: dashboard, containerPort: {{ int $scheduler.dashboardPort }}}
          {{- include "lifecube.probes" "dashboard" | nindent 10 }}
{{- range $service, $port := dict "scheduler" (list "dask" $scheduler.port) "dashboard" (list "dashboard" $scheduler.dashboardPort) }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "lifecube.name" $ }}-{{ $service }}
  labels: {{- include "lifecube.labels" $ | nindent 4 }}
spec:
  type: ClusterIP
  selector:
    {{- include "lifecube.selector" $ | nindent 4 }}
    app.kubernetes.io/component: scheduler
  ports:
    - {name: {{ first $port }}, port: {{ int (last $port) }}, targetPort: {{ first $port }}}
{{- end }}
{{- end }}

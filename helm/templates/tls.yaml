{{- if and .Values.tls.enabled (not .Values.tls.existingSecret) }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "lifecube.name" . }}-tls
  labels: {{- include "lifecube.labels" . | nindent 4 }}
type: kubernetes.io/tls
data: {{- include "lifecube.certificates" . | nindent 2 }}
{{- end }}

{{- if and .Values.volume.enabled (not .Values.volume.existingClaim) }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ include "lifecube.name" . }}-data
  labels: {{- include "lifecube.labels" . | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep  # it holds the results
spec:
  accessModes: [ReadWriteMany]
  {{- with .Values.volume.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ .Values.volume.size }}
{{- end }}

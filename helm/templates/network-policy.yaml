{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "lifecube.name" . }}
  labels: {{- include "lifecube.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "lifecube.selector" . | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {{- include "lifecube.selector" . | nindent 14 }}
    {{- with .Values.networkPolicy.dashboardFrom }}
    - from: {{- toYaml . | nindent 8 }}
      ports:
        - {protocol: TCP, port: dashboard}
    {{- end }}
  egress:
    - to:
        - podSelector:
            matchLabels: {{- include "lifecube.selector" . | nindent 14 }}
    - ports:
        - {protocol: UDP, port: 53}
        - {protocol: TCP, port: 53}
    {{- with .Values.scheduler.address }}
    - ports:
        - {protocol: TCP, port: {{ regexFind "[0-9]+$" . }}}
    {{- end }}
    {{- if .Values.s3.existingSecret }}
    {{- $url := urlParse (.Values.s3.endpoint | default "https://") }}
    - ports:
        - {protocol: TCP, port: {{ regexFind ":[0-9]+$" $url.host | trimPrefix ":" | default (ternary 443 80 (eq $url.scheme "https")) }}}
    {{- end }}
    {{- with .Values.networkPolicy.egress }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}

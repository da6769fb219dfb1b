{{- /* Values that the schema allows one by one, but that cannot work together. This file renders nothing. */ -}}
{{- $values := .Values -}}
{{- $run := $values.run -}}
{{- if or $values.job.enabled $values.nightly.enabled -}}
  {{- if eq (empty $run.file) (empty $run.existingConfigMap) -}}
    {{- fail "A run needs one run file. Pass --set-file run.file=run.toml, or else set run.existingConfigMap." -}}
  {{- end -}}
  {{- range $key := list "out" "performanceReport" -}}
    {{- $place := index $run $key -}}
    {{- if and (hasPrefix "s3://" $place) (not $values.s3.existingSecret) -}}
      {{- fail (printf "run.%s is on S3. Set s3.existingSecret." $key) -}}
    {{- else if and (hasPrefix "/" $place) (not (and $values.volume.enabled (hasPrefix (print $values.volume.mountPath "/") $place))) -}}
      {{- fail (printf "run.%s would be lost with its pod. Put it below volume.mountPath, or on S3." $key) -}}
    {{- end -}}
    {{- if and $place $values.nightly.enabled (not $run.overwrite) (not (regexMatch "\\{(valuation_)?date" $place)) -}}
      {{- fail (printf "The second night would find run.%s taken. Put {date} in it, or set run.overwrite." $key) -}}
    {{- end -}}
  {{- end -}}
  {{- if and $run.compare (not (regexMatch "\\{(valuation_)?date" $run.out)) -}}
    {{- fail "run.compare finds the result before by its date. Put {date} in run.out, or set run.compare=false." -}}
  {{- end -}}
  {{- if and (toString $run.threshold) (not $run.compare) -}}
    {{- fail "run.threshold applies to a comparison. Set run.compare." -}}
  {{- end -}}
{{- else if or $run.file $run.existingConfigMap -}}
  {{- fail "Nothing would run the run file. Set job.enabled or nightly.enabled." -}}
{{- end -}}
{{- if and (or $values.s3.endpoint $values.s3.region) (not $values.s3.existingSecret) -}}
  {{- fail "S3 needs credentials. Set s3.existingSecret." -}}
{{- end -}}
{{- if and $values.tls.existingSecret (not $values.tls.enabled) -}}
  {{- fail "tls.existingSecret is set, but TLS is off. Set tls.enabled, or remove it." -}}
{{- end -}}
{{- with $values.scheduler.address -}}
  {{- if ne (hasPrefix "tls://" .) $values.tls.enabled -}}
    {{- fail "scheduler.address and tls.enabled disagree. Use a tls:// address, or set tls.enabled=false for tcp://." -}}
  {{- else if and $values.tls.enabled (not $values.tls.existingSecret) -}}
    {{- fail "A scheduler that exists trusts its own authority. Set tls.existingSecret to a certificate from it." -}}
  {{- end -}}
{{- end -}}

{{- if not .Values.configSecret }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name }}-config
data:
  proofline.toml: |
    [s3]
    url = {{ required "set bucket to s3://BUCKET/PREFIX, or set configSecret" .Values.bucket | quote }}
{{- end }}

{{- define "proofline.container" -}}
image: {{ required "set image" .Values.image | quote }}
env:
  - { name: PROOFLINE_BROKERS, value: {{ required "set brokers" .Values.brokers | quote }} }
  - { name: PROOFLINE_CONFIG, value: /etc/proofline/proofline.toml }
  - { name: PROOFLINE_SIGNING_KEY, value: /keys/signing.pem }
{{- with .Values.environmentSecret }}
envFrom: [{ secretRef: { name: {{ . | quote }} } }]
{{- end }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
{{- end }}

{{- define "proofline.pod" -}}
terminationGracePeriodSeconds: 120
enableServiceLinks: false
securityContext: { runAsNonRoot: true, runAsUser: 65532, fsGroup: 65532, seccompProfile: { type: RuntimeDefault } }
{{- with $.Values.serviceAccountName }}
serviceAccountName: {{ . | quote }}
{{- end }}
# Applying is idempotent, and never changes a topic that exists.
initContainers:
  - name: topics
    {{- include "proofline.container" $ | nindent 4 }}
    args: [topology, apply, --partitions, {{ $.Values.partitions | quote }}]
    volumeMounts:
      - { name: data, mountPath: /data }
      - { name: config, mountPath: /etc/proofline, readOnly: true }
{{- end }}

{{- define "proofline.config" -}}
{{- if .Values.configSecret -}}
{ name: config, secret: { secretName: {{ .Values.configSecret | quote }} } }
{{- else -}}
{ name: config, configMap: { name: {{ .Release.Name }}-config } }
{{- end }}
{{- end }}

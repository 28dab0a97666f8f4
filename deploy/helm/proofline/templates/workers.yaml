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

{{- range $name, $worker := .Values.workers }}
{{- $signs := or (has "score" $worker.processors) (has "ledger" $worker.processors) (has "all" $worker.processors) }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $.Release.Name }}-{{ $name }}
spec:
  replicas: {{ $worker.replicas }}
  selector:
    matchLabels: { app.kubernetes.io/instance: {{ $.Release.Name | quote }}, app.kubernetes.io/component: {{ $name | quote }} }
  template:
    metadata:
      labels: { app.kubernetes.io/instance: {{ $.Release.Name | quote }}, app.kubernetes.io/component: {{ $name | quote }} }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9464" }
    spec:
      {{- with $.Values.serviceAccountName }}
      serviceAccountName: {{ . | quote }}
      {{- end }}
      terminationGracePeriodSeconds: 120
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, runAsUser: 65532, fsGroup: 65532, seccompProfile: { type: RuntimeDefault } }
      # Applying is idempotent, and never changes a topic that exists.
      initContainers:
        - name: topics
          {{- include "proofline.container" $ | nindent 10 }}
          args: [topology, apply, --partitions, {{ $.Values.partitions | quote }}]
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: config, mountPath: /etc/proofline, readOnly: true }
      containers:
        - name: worker
          {{- include "proofline.container" $ | nindent 10 }}
          args: {{ prepend $worker.processors "run" | toJson }}
          ports: [{ name: metrics, containerPort: 9464 }]
          startupProbe: { httpGet: { path: /healthz, port: metrics }, failureThreshold: 12 }
          livenessProbe: { httpGet: { path: /healthz, port: metrics } }
          readinessProbe: { httpGet: { path: /readyz, port: metrics } }
          resources: {{ $worker.resources | toJson }}
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: config, mountPath: /etc/proofline, readOnly: true }
            {{- if $signs }}
            - { name: key, mountPath: /keys, readOnly: true }
            {{- end }}
      volumes:
        - { name: data, emptyDir: { sizeLimit: {{ $worker.disk | quote }} } }
        {{- if $.Values.configSecret }}
        - { name: config, secret: { secretName: {{ $.Values.configSecret | quote }} } }
        {{- else }}
        - { name: config, configMap: { name: {{ $.Release.Name }}-config } }
        {{- end }}
        {{- if $signs }}
        - { name: key, secret: { secretName: {{ $.Values.signingKeySecret | quote }}, defaultMode: 288 } }
        {{- end }}
{{- end }}

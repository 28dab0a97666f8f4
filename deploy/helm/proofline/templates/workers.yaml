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
      {{- include "proofline.pod" $ | nindent 6 }}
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
        - {{ include "proofline.config" $ }}
        {{- if $signs }}
        - { name: key, secret: { secretName: {{ $.Values.signingKeySecret | quote }}, defaultMode: 288 } }
        {{- end }}
{{- end }}

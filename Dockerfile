FROM node:24-slim AS build
WORKDIR /source
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts
COPY . .
RUN npm pack && tar -xzf mcdbridge-*.tgz && cp package-lock.json package/ \
    && cd package && npm ci --omit=dev --ignore-scripts

FROM node:24-slim
COPY --from=build /source/package /opt/mcdbridge
RUN ln -s /opt/mcdbridge/dist/cli/main.js /usr/local/bin/mcdbridge
USER node
ENV MCDBRIDGE_CONFIG=/etc/mcdbridge/mcdbridge.yaml
ENTRYPOINT ["mcdbridge"]
CMD ["run"]
